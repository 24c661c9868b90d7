/* Drives a policy as the engine does, with a map but no data or devices, to count its hits. */
#pragma once

#include "backing/policy/policy.h"

enum simulator_outcome {
	SIMULATOR_HIT,
	SIMULATOR_ALLOCATED,
	SIMULATOR_BYPASSED,
};

struct simulator;

/* NULL when out of memory. */
struct simulator *simulator_create(const struct policy_settings *settings, uint32_t capacity);
void simulator_destroy(struct simulator *simulator);
/* Cleaning takes no time here: the write buffer is clean the moment that it overflows. */
enum simulator_outcome simulator_access(struct simulator *simulator,
					const struct policy_access *access);
struct simulator_read {
	uint64_t missed;	     /* of the request's blocks */
	struct policy_range fetched; /* from the first block that the disk must give to the last */
};

/* All the blocks of `access->request`, and those that the policy reads around it. */
struct simulator_read simulator_read(struct simulator *simulator, struct policy_access access);
/* Any length, at a cost bounded by the capacity. */
void simulator_discard(struct simulator *simulator, uint8_t volume, uint64_t first, uint64_t count);

/* Blocks that were written to the SSD. */
uint64_t simulator_stored(const struct simulator *simulator);
/* Dirty blocks that were evicted or cleaned. */
uint64_t simulator_written_back(const struct simulator *simulator);
/* The block's slot, or POLICY_NO_SLOT. */
uint32_t simulator_find(const struct simulator *simulator, uint8_t volume, uint64_t number);
struct policy_block simulator_block(const struct simulator *simulator, uint32_t slot);
struct policy *simulator_policy(struct simulator *simulator);
