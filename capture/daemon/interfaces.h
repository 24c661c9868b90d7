/*
 * The set of interfaces being recorded, and its changes. A change opens new taps beside the old and
 * hands over at one instant, so that each packet is stored exactly once.
 *
 * One thread calls these functions, but any may ask for the status.
 */
#pragma once

#include "capture/daemon/recorder.h"

#define INTERFACES_POLL_MS 250

struct interfaces;

struct interface_status {
	char name[IF_NAMESIZE];
	char stream[STREAMFS_NAME_SIZE];
	struct recorder_status recorder;
};

struct interfaces *interfaces_new(void);
/*
 * Opens the taps that the settings call for, but for interfaces that are missing or down. If that
 * fails, nothing has changed.
 */
int interfaces_prepare(struct interfaces *interfaces, const struct capture_settings *settings,
		       struct error *error);
/* Then sets up their streams, and switches over. If a stream is refused, recording goes on as
 * before. */
int interfaces_apply(struct interfaces *interfaces, const struct capture_settings *settings,
		     struct archive_writer *writer, struct error *error);
/* Call every INTERFACES_POLL_MS. Tells recorders of their links, and opens taps on new ones. */
void interfaces_poll(struct interfaces *interfaces);
/* Stores all that has arrived. The status stays. */
void interfaces_stop(struct interfaces *interfaces);
void interfaces_free(struct interfaces *interfaces);

/* Returns how many there are. */
unsigned int interfaces_status(struct interfaces *interfaces,
			       struct interface_status status[SETTINGS_MAX_INTERFACES]);
