/* How many blocks each class and each volume holds, against its reservation and its cap. */
#pragma once

#include "backing/policy/policy.h"

struct share {
	uint32_t blocks, reserve, cap;
};

struct shares {
	struct share classes[CLASS_COUNT], volumes[POLICY_VOLUMES];
	bool limited;	       /* some share has a reservation or a cap */
	unsigned int overfull; /* shares above their cap, which was lowered under them */
};

void shares_configure(struct shares *shares, const struct policy_settings *settings,
		      uint32_t capacity);
void shares_count(struct shares *shares, struct policy_block block, int change);

/* Each of these asks about the block's class and its volume, and is true if it holds for either. */
bool shares_shut_out(const struct shares *shares, struct policy_block block);
bool shares_at_cap(const struct shares *shares, struct policy_block block);
bool shares_over_cap(const struct shares *shares, struct policy_block block);
bool shares_below_reserve(const struct shares *shares, struct policy_block block);

/* True if `newcomer` may take the place of `victim` without breaking a cap or a reservation. */
bool shares_allow(const struct shares *shares, struct policy_block newcomer,
		  struct policy_block victim);
