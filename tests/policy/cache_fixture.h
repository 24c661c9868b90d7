/* A simulated cache for Check tests, set up and driven in few words. */
#pragma once

#include <stdio.h>

#include "backing/policy/simulator.h"
#include "tests/support/unit.h"

/* `text` is KEY=VALUE words. */
static inline struct policy_settings settings_from(const char *text)
{
	struct policy_settings settings;
	char key[64], value[64];
	struct error error;

	policy_settings_init(&settings);
	for (int used; sscanf(text, " %63[^=]=%63s%n", key, value, &used) == 2; text += used)
		ck_assert_msg(policy_settings_set(&settings, key, value, &error) == 0, "%s",
			      error.message);
	return settings;
}

static inline struct simulator *cache_with(const char *text, uint32_t capacity)
{
	struct policy_settings settings = settings_from(text);

	return simulator_create(&settings, capacity);
}

static inline void reconfigure(struct simulator *cache, const char *text)
{
	struct policy_settings settings = settings_from(text);

	policy_configure(simulator_policy(cache), &settings);
}

/* Updates write, and the other classes read. */
static inline enum simulator_outcome touch(struct simulator *cache, uint8_t volume,
					   uint8_t io_class, uint64_t number)
{
	bool write = io_class == CLASS_UPDATE;

	return simulator_access(
		cache, &(struct policy_access){ .block = { number, volume, io_class, write },
						.write = write });
}

/* Returns the hits. */
static inline uint32_t pass(struct simulator *cache, uint8_t volume, uint8_t io_class,
			    uint64_t first, uint32_t count)
{
	uint32_t hits = 0;

	for (uint32_t i = 0; i < count; i++)
		hits += touch(cache, volume, io_class, first + i) == SIMULATOR_HIT;
	return hits;
}

static inline uint32_t cached(struct simulator *cache, uint8_t volume, uint64_t first,
			      uint32_t count)
{
	uint32_t found = 0;

	for (uint32_t i = 0; i < count; i++)
		found += simulator_find(cache, volume, first + i) != POLICY_NO_SLOT;
	return found;
}
