/* A private, stock tgtd with the plugin preloaded, which ends when this process does. */
#pragma once

#include <stdbool.h>
#include <stdio.h>
#include <sys/types.h>

#include "common/error.h"

struct tgtd {
	bool verbose; /* pass on tgtd's own messages, not just the plugin's */
	pid_t process;
	int log; /* readable when it has said something, or has ended */
	char folder[32];
	char line[1024], last_line[1024];
	size_t line_length;
	char reply[1024]; /* what tgtadm printed last */
};

/* It listens nowhere yet. */
int tgtd_start(struct tgtd *tgtd, struct error *error);
/* Runs `tgtadm --op OPERATION --mode MODE ...`, with arguments up to a NULL. True on success. */
bool tgtd_tell(struct tgtd *tgtd, const char *operation, const char *mode, ...)
	__attribute__((sentinel));
/* Passes its messages on. False once it has ended. */
bool tgtd_relay(struct tgtd *tgtd);
/* Closes its LUNs first. False if it had to be killed, or had died. */
bool tgtd_stop(struct tgtd *tgtd);
