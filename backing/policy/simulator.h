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
/* Any length, at a cost bounded by the capacity. */
void simulator_discard(struct simulator *simulator, uint8_t volume, uint64_t first, uint64_t count);

/* Dirty blocks that were evicted or cleaned. */
uint64_t simulator_written_back(const struct simulator *simulator);
/* The block's slot, or POLICY_NO_SLOT. */
uint32_t simulator_find(const struct simulator *simulator, uint8_t volume, uint64_t number);
struct policy_block simulator_block(const struct simulator *simulator, uint32_t slot);
struct policy *simulator_policy(struct simulator *simulator);
