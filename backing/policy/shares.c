#include "backing/policy/shares.h"

#define NO_CAP UINT32_MAX

static void configure(struct shares *shares, struct share *share, struct policy_share setting,
		      uint32_t capacity)
{
	share->reserve = policy_amount_blocks(setting.reserve, capacity, 0);
	share->cap = policy_amount_blocks(setting.cap, capacity, NO_CAP);
	if (share->reserve > share->cap)
		share->reserve = share->cap;
	shares->limited |= share->reserve || share->cap != NO_CAP;
	shares->overfull += share->blocks > share->cap;
}

void shares_configure(struct shares *shares, const struct policy_settings *settings,
		      uint32_t capacity)
{
	const struct policy_share free_share = { 0 };
	bool heeded = settings->kind == POLICY_ADAPTIVE;

	shares->limited = false;
	shares->overfull = 0;
	for (size_t i = 0; i < CLASS_COUNT; i++)
		configure(shares, &shares->classes[i], heeded ? settings->classes[i] : free_share,
			  capacity);
	for (size_t i = 0; i < POLICY_VOLUMES; i++)
		configure(shares, &shares->volumes[i], heeded ? settings->volumes[i] : free_share,
			  capacity);
}

static void count(struct shares *shares, struct share *share, int change)
{
	shares->overfull -= share->blocks > share->cap;
	share->blocks += change;
	shares->overfull += share->blocks > share->cap;
}

void shares_count(struct shares *shares, struct policy_block block, int change)
{
	count(shares, &shares->classes[block.io_class % CLASS_COUNT], change);
	count(shares, &shares->volumes[block.volume], change);
}

static bool either(const struct shares *shares, struct policy_block block,
		   bool (*holds)(const struct share *share))
{
	return shares->limited && (holds(&shares->classes[block.io_class % CLASS_COUNT]) ||
				   holds(&shares->volumes[block.volume]));
}

static bool shut_out(const struct share *share)
{
	return !share->cap;
}

static bool at_cap(const struct share *share)
{
	return share->blocks >= share->cap;
}

static bool over_cap(const struct share *share)
{
	return share->blocks > share->cap;
}

static bool below_reserve(const struct share *share)
{
	return share->blocks < share->reserve;
}

bool shares_shut_out(const struct shares *shares, struct policy_block block)
{
	return either(shares, block, shut_out);
}

bool shares_at_cap(const struct shares *shares, struct policy_block block)
{
	return either(shares, block, at_cap);
}

bool shares_over_cap(const struct shares *shares, struct policy_block block)
{
	return either(shares, block, over_cap);
}

bool shares_below_reserve(const struct shares *shares, struct policy_block block)
{
	return either(shares, block, below_reserve);
}

static bool may_give(const struct share *gainer, const struct share *loser)
{
	return gainer == loser || (!at_cap(gainer) && loser->blocks > loser->reserve);
}

bool shares_allow(const struct shares *shares, struct policy_block newcomer,
		  struct policy_block victim)
{
	return may_give(&shares->classes[newcomer.io_class % CLASS_COUNT],
			&shares->classes[victim.io_class % CLASS_COUNT]) &&
	       may_give(&shares->volumes[newcomer.volume], &shares->volumes[victim.volume]);
}
