/*
 * The planner: which keys every matching packet must have, as ANDs and ORs of keys, with the most
 * selective first. One plan serves both levels of signatures.
 */
#pragma once

#include <stdio.h>

#include "capture/expression/expression.h"
#include "capture/index/signature.h"

struct plan;

/* Gives NULL if no key helps. */
int plan_create(const struct expression *expression, struct plan **plan);
void plan_destroy(struct plan *plan);

/* Removes from *members those whose signatures lack the key. */
struct key_tester {
	int (*test)(void *context, struct key key, struct member_set *members, struct error *error);
	void *context;
};

/* Removes from *members those that cannot match. Tests no key once none is left. */
int plan_narrow(const struct plan *plan, const struct key_tester *tester,
		struct member_set *members, struct error *error);

/* The same for one top-level signature in memory. */
bool plan_allows(const struct plan *plan, const struct probes *probes, uint32_t width,
		 const uint8_t *slices);

void plan_print(const struct plan *plan, FILE *file);
