/*
 * Keeps a scan's class where PostgreSQL leaves its reads to I/O workers, which have no hint. They
 * serve every back end, so no hint on them could be right. Instead the back end has the kernel
 * start each read, under its own hint, and the worker finds the pages on their way into memory.
 */
#pragma once

#include "initiator-tools/postgres/compat.h"

/* Does nothing unless io_method is `worker`. */
void io_workers_install(void);
/* Whether some reads of tables go without the hint of the back end that wants them. */
bool io_workers_lose_hints(void);
