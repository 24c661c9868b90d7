/*
 * Per-table classes. They are security labels, so they follow a table through renames, rewrites,
 * dumps and replication, only its owner can set them, and they go when it is dropped.
 */
#pragma once

#include "initiator-tools/postgres/compat.h"

/* Call from _PG_init(). */
void overrides_install(void);
/* The class of the table, or else of the nearest table it is a partition of, or CLASS_NONE. */
uint8 overrides_lookup(Oid table);
