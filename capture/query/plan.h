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
/* For telling whether a monitor may have a match, from each of its summaries alone. */
int plan_create_for_summaries(const struct expression *expression, struct plan **plan);
/* For the packets by which the flows of its tests are found, such as those that carry a name. */
int plan_create_for_carriers(const struct expression *expression, struct plan **plan);
void plan_destroy(struct plan *plan);

uint32_t plan_key_count(const struct plan *plan);
/* A bit for each kind of key without which it would have every packet read. */
uint32_t plan_vital_kinds(const struct plan *plan);

/* Removes from *members those whose signatures lack the key. */
struct key_tester {
	int (*test)(void *context, struct key key, struct member_set *members, struct error *error);
	void *context;
	/*
	 * Each has a set for each key of the plan, or is NULL. A key counts at the lower level only
	 * if it passed at the upper one, or else some key of a long list would pass at each.
	 */
	struct member_set *verdicts;	/* starts empty, and gets the members that pass */
	const struct member_set *above; /* those verdicts */
	unsigned int place;		/* of what is tested now, among the members above */
};

/* Removes from *members those that cannot match. Tests no key once none is left. */
int plan_narrow(const struct plan *plan, const struct key_tester *tester,
		struct member_set *members, struct error *error);

/* The same for one top-level signature in memory. */
bool plan_allows(const struct plan *plan, const struct probes *probes, uint32_t width,
		 const uint8_t *slices);

void plan_print(const struct plan *plan, FILE *file);
