/*
 * Rule 5's shared registry: which relations the running statements use, how, and on which level.
 *
 * Each back end writes only its own slot and readers retry, so nobody ever waits for a lock, and a
 * dying process can leave nothing behind but that slot, which it empties on exit.
 */
#pragma once

#include "initiator-tools/postgres/compat.h"

#include "classifier/plan.h"

/* One operator's use of a table or an index. */
struct use {
	compat_file file;
	Oid database, table, relation; /* the table, and the table again or its index */
	int pid;
	uint16 level;
	uint8 access;	/* enum plan_access */
	uint8 override; /* the table's own class, or CLASS_NONE */
};

static inline uint64 use_key(const struct use *use)
{
	return (uint64)use->database << 32 | use->table;
}

Size registry_size(void);
void registry_attach(void);

/* Replaces this back end's uses. What exceeds pg_dss.max_relations is left out. */
void registry_begin_update(void);
void registry_add(const struct use *uses, int count);
void registry_end_update(void);

/* A palloc'd copy of the uses of all back ends, or of all others. */
struct use *registry_copy(bool include_own, int *count);

/* `probes` needs room for `count` entries. Returns how many it has taken. */
size_t use_list_probes(const struct use *uses, int count, struct plan_probe *probes);
/* The result points into palloc'd memory. */
struct plan_ranking use_rank(const struct use *uses, int count);
uint8 use_class(const struct use *use, const struct plan_ranking *rankings, int count);
