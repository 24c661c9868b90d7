/*
 * Keeps `sequential` off WAL where the target takes hints but cannot be told where WAL lies. A
 * process flushes WAL under whatever hint it has, and PostgreSQL has no hook there. So on that
 * route a process that writes WAL always has a hint, and never that one.
 *
 * A query that only reads can begin to write WAL as well, by pruning a page or setting its hint
 * bits. That is noticed between rows, and by a timer while a scan returns none.
 */
#pragma once

#include "initiator-tools/postgres/compat.h"

/* The hint to use for `io_class`. A `bulk` process is taken to write WAL at any time. */
uint8 wal_guard_hint(uint8 io_class, bool bulk);

/*
 * Brackets an outermost call into the executor. `on_wal` (may be NULL) is called from a signal
 * handler, again and again, once the statement writes WAL.
 */
void wal_guard_begin(void (*on_wal)(void));
void wal_guard_end(void);
/* Says that the statement will write WAL, before it has. */
void wal_guard_expect(void);
