/*
 * The rules of hStorage-DB that turn a query plan into caching priorities, free of any database.
 *
 * Rule 1 gives scans `sequential` and Rule 3 gives temporary data `temp`. Under Rule 2, a random
 * access ranks by the level of its operator: the deeper in the plan, the likelier its blocks are
 * read again. Rule 5 is Rule 2 over the operators of every running query together.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define PLAN_NO_PARENT (-1)

enum plan_access {
	PLAN_ACCESS_NONE,
	PLAN_ACCESS_SEQUENTIAL,
	PLAN_ACCESS_RANDOM,
	PLAN_ACCESS_TEMPORARY,
};

struct plan_operator {
	int parent;    /* its index, which is lower than this operator's */
	bool blocking; /* consumes all of its input before it yields a row */

	/* Filled in by plan_assign_levels(). */
	unsigned int level;
	unsigned int depth; /* below the root, or below the nearest blocking operator */
	int stage;	    /* index of that blocking operator, or PLAN_NO_PARENT */
	unsigned int input_height;
};

/*
 * Blocking operators cut a plan into stages that run one after another, and each is a leaf of the
 * stage that it feeds. Within a stage, the operators farthest from the top are on level 0.
 */
void plan_assign_levels(struct plan_operator *operators, size_t count);

/* One operator's random access to one table, through any of its indexes. */
struct plan_probe {
	uint64_t table;
	unsigned int level;
};

/* The lowest and the highest level of any probe. */
struct plan_span {
	unsigned int low, high;
};

#define PLAN_EMPTY_SPAN ((struct plan_span){ .low = UINT32_MAX, .high = 0 })

/* The probes of any number of queries, reduced to the lowest level of each table. */
struct plan_ranking {
	const struct plan_probe *tables;
	size_t count;
	struct plan_span span;
};

/* Reorders and overwrites `probes`, which the result points into. */
struct plan_ranking plan_rank(struct plan_probe *probes, size_t count);

/* Function (1): spreads the levels of `span` over the priorities from `first` to `last`. */
unsigned int plan_priority(unsigned int level, struct plan_span span, unsigned int first,
			   unsigned int last);

/*
 * The class of an access to `table` while the queries of all `rankings` run. A table that none of
 * them probes ranks last.
 */
uint8_t plan_class(enum plan_access access, uint64_t table, const struct plan_ranking *rankings,
		   size_t count);
