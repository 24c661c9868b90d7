/* What the worker does for the server's own processes, which pass through none of our hooks. */
#pragma once

#include "initiator-tools/postgres/compat.h"

/* Finds them anew, and sets the hints of those that write WAL and pages or replay WAL. */
void processes_refresh(void);
