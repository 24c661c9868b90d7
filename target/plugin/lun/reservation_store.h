/*
 * A LUN's reservations, and their way to storage: the LUN's note in its cache, or else the file
 * that `reservations=` names. One write runs at a time, and covers all changes made before it.
 */
#pragma once

#include "backing/cache.h"
#include "target/plugin/lun/reservation_file.h"
#include "target/scsi/reservations.h"

struct lun;

struct reservation_store {
	struct reservations state;
	char *path; /* NULL for the note */
	bool loaded, busy;
	int result;			   /* of the last read or write */
	uint64_t changes, covered, stored; /* made; in the last write; known to be stored */
	struct cache_job save;
	struct reservation_file file;
	struct io io;
};

/* Before each start of a LUN whose disk is open. Call it again after -EINPROGRESS. */
int reservation_store_load(struct lun *lun, struct error *error);
/* False, and nothing changes, if there is no room to store it. */
bool reservation_store_set(struct lun *lun, const struct reservations *state);
/* Whether the first `changes` changes are stored. Ask again after each poll, while -EINPROGRESS. */
int reservation_store_await(struct lun *lun, uint64_t changes);
