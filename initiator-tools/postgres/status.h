/* What the background worker has learnt about the cluster's LUNs, shared with every back end. */
#pragma once

#include "initiator-tools/postgres/compat.h"

#include "initiator-tools/hint/hint.h"

#define STATUS_MAX_LUNS 32

struct Latch;

struct lun_status {
	char folder[MAXPGPATH];
	struct hint_routes routes;
	int64 files; /* that have a range at present */
	int64 failures;
	struct error last_failure;
};

/* What gives WAL its class, where a process's hint would reach it. */
enum wal_route {
	WAL_BEYOND_HINTS, /* its disk takes none */
	WAL_BY_RANGE,
	WAL_BY_HINT,
};

Size status_size(void);
void status_attach(void);

/* Whether statements should set per-request hints, by the settings and the LUNs. */
bool status_wants_hints(void);
/* Safe in a signal handler. */
enum wal_route status_wal_route(void);
/* Tells the worker that a long statement has begun. Never waits. */
void status_wake_worker(void);
/* `luns` needs room for STATUS_MAX_LUNS. Returns how many there are. */
int status_read(struct lun_status *luns);

/* For the worker. `latch` is NULL while it has no use for waking. */
void status_publish(const struct lun_status *luns, int count, enum wal_route wal,
		    struct Latch *latch);
