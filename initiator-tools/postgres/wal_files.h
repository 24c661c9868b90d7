/*
 * Gives WAL the class `update` by range. Left to detection it would pass for a scan, and every
 * commit would wait for the hard disk.
 */
#pragma once

#include "initiator-tools/postgres/compat.h"

/* A descriptor that turns readable when a segment is made, or PGINVALID_SOCKET. Call it once. */
pgsocket wal_files_watch(void);
/* Wants every segment, if a new one has been seen or in any case with `rescan`. */
void wal_files_want(bool rescan);
