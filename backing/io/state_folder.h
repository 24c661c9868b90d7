/*
 * Small files that outlast a restart of the host. They live in $DSS_STATE_DIR, or else in
 * /var/lib/tgt-dss or, for a user who cannot write there, the XDG state folder. All of it blocks.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>

struct state_name {
	char text[64];
};

/* Replaces the file durably. A crash leaves the old text or the new. */
int state_write(const char *name, const char *text);
/* False if there is no such file. The text is cut to fit. */
bool state_read(const char *name, char *text, size_t size);
/* 0 if it is durably gone, or never was there. */
int state_remove(const char *name);
/* Visits the name of each file that ends with the suffix. */
void state_each(const char *suffix, void (*visit)(const char *name, void *context), void *context);
