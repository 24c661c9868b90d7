/*
 * The background worker. It alone talks to the target, so a slow or absent target holds up no
 * query. It finds the LUNs, and keeps range classes on WAL, temporary files and, where requests
 * cannot carry a hint, the relations in the registry.
 */
#pragma once

#include "initiator-tools/postgres/compat.h"

/* Call from _PG_init(). */
void worker_register(void);
void pg_dss_worker_main(Datum argument);
