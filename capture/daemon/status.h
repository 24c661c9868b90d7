/* The recorder's state at one moment, and the forms in which it is shown. */
#pragma once

#include <jansson.h>
#include <stdio.h>

#include "capture/daemon/interfaces.h"

struct daemon_status {
	int64_t started; /* since the epoch */
	uint64_t reloads;
	bool reload_failed; /* the last one */
	struct streamfs_info volume;
	struct streamfs_writer_status writer;
	struct interface_status interfaces[SETTINGS_MAX_INTERFACES];
	unsigned int interface_count;
};

/* Any thread may call it. */
struct status_source {
	void (*take)(void *context, struct daemon_status *status);
	void *context;
};

uint64_t status_dropped(const struct recorder_counters *counters);
json_t *status_json(const struct daemon_status *status);
void status_write_metrics(const struct daemon_status *status, FILE *out);
/* A line for each interface. */
void status_write_summary(const struct daemon_status *status, FILE *out);
