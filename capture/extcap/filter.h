/*
 * Wireshark's capture filter, which is in libpcap's language and mostly in ours too. Ours is
 * better: it has the index's help, and sees through tags and tunnels.
 */
#pragma once

#include "common/error.h"

/* Either may be NULL. Both must hold. */
struct filter_parts {
	char *expression;
	char *bpf;
};

/* Leaves to libpcap as little as can be parted from the rest. 0 or -ENOMEM. */
int filter_split(const char *filter, struct filter_parts *parts);

/* -EINVAL, with the reason, if it is in neither language. */
int filter_check(const char *filter, struct error *error);
