/*
 * One LUN's range classes. Each client keeps its own ranges under an owner number of its choice,
 * on one lease that any of its commands renews. An administrator's are permanent, and show
 * wherever no leased range applies. The table is bounded, and a change is made whole or not at all.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define RANGE_OWNER_PERMANENT 0
#define RANGE_MAX_OWNERS 256
#define RANGE_MAX_LEASED 65536
#define RANGE_MAX_PERMANENT 1024
#define RANGE_MAX_PER_COMMAND 2048
#define RANGE_MAX_LEASE_MS (7 * 86400 * 1000U)

enum range_flags {
	RANGE_SCANNED = 1,    /* streams in it are `sequential`; only the rest takes its class */
	RANGE_READS_ONLY = 2, /* writes are classified as if it were not there */
	RANGE_LOG = 4,	      /* somebody waits for each write: see resolver.h */
	RANGE_ALL_FLAGS = 7,
};

/* In the LUN's logical blocks. */
struct range {
	uint64_t lba, blocks;
	uint8_t io_class; /* CLASS_NONE clears */
	uint8_t flags;
};

enum range_action {
	RANGE_SET = 0,	   /* lays the ranges over the owner's; with none, only renews the lease */
	RANGE_REPLACE = 1, /* the same after dropping all the owner's; with none, only drops */
	RANGE_EVICT = 2,   /* not for the table: what is cached there now is the next to go */
};

struct range_command {
	enum range_action action;
	uint64_t owner;
	uint32_t lease_ms; /* ignored for the permanent owner */
	size_t count;
	const struct range *ranges; /* in any order; where they overlap, the later one holds */
};

struct range_match {
	uint8_t io_class; /* CLASS_NONE if no range applies */
	bool scanned;	  /* a stream here is `sequential` instead */
	bool log;
};

struct range_table;

/* NULL when out of memory. */
struct range_table *range_table_create(void);
void range_table_destroy(struct range_table *table);
/* 0; -EINVAL for a bad field; -ERANGE beyond the LUN; -ENOSPC beyond a limit; -ENOMEM. */
int range_table_apply(struct range_table *table, const struct range_command *command,
		      uint64_t lun_blocks, uint64_t now_ns);
/* Where owners disagree, the lowest class number wins, and `sequential` beside it means scanned. */
struct range_match range_table_find(struct range_table *table, uint64_t lba, bool write,
				    uint64_t now_ns);
/* Sorted, and valid until the next change. To store them, encode a RANGE_REPLACE command. */
const struct range *range_table_permanent(const struct range_table *table, size_t *count);
size_t range_table_leased_count(struct range_table *table, uint64_t now_ns);
/* How many owners have a LOG range. */
unsigned int range_table_log_owners(struct range_table *table, uint64_t now_ns);
