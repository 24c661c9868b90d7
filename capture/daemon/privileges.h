/*
 * Giving up root. The main thread keeps CAP_NET_RAW and nothing else, so that it can open an
 * interface after a reload or after the interface came back.
 */
#pragma once

#include <stdbool.h>
#include <sys/types.h>

#include "common/error.h"

struct run_as {
	bool change;
	bool chosen; /* by the operator */
	uid_t user;
	gid_t group;
};

/* An empty name is "hyperion", or failing that "nobody", for root; anybody else stays who they are.
 */
int privileges_resolve(const char *name, struct run_as *identity, struct error *error);
/* Call from the main thread. */
int privileges_drop(const struct run_as *identity, struct error *error);
/*
 * Capabilities belong to threads, and a new one inherits the main thread's. Not before
 * privileges_drop(): glibc aborts if some threads can change their user and others cannot.
 */
void privileges_shed_thread(void);
