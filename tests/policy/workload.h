/* Seeded block-level workloads, sized in proportion to a cache, for judging policies. */
#pragma once

#include <stddef.h>

#include "backing/policy/policy.h"

struct step {
	uint64_t number;
	uint8_t io_class, volume;
	bool write, guessed, discard;
};

struct workload {
	struct step *steps;
	size_t count, room;
	uint64_t random;
	uint32_t capacity;
};

struct workload_recipe {
	const char *name, *description;
	bool classed;
	void (*generate)(struct workload *workload);
};

/* Ends with a NULL name. */
extern const struct workload_recipe workload_recipes[];

/* Aborts when out of memory. */
void workload_add(struct workload *workload, struct step step);
struct workload workload_generate(const struct workload_recipe *recipe, uint32_t capacity,
				  uint64_t seed);
