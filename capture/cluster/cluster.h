/*
 * Every monitor as one archive. A question goes to the index first, and then to each monitor that
 * the index could not prove to have no match. Packets come merged by time, with origin->monitor.
 *
 * Reports gain "monitors": {"known", "asked": [name], "missing": [{"monitor", "reason"}], ...}.
 * A missing monitor also makes "complete" false and adds a line to "warnings".
 * ASK_STATUS answers {"monitors": [{"name", "group", "state", ...}]}. Streams cannot be changed.
 */
#pragma once

#include "capture/cluster/settings.h"
#include "capture/query/archive.h"

/* The exit status for an answer from many monitors that is not whole. */
#define CLUSTER_EXIT_PARTIAL 3

/* Copies the settings and connects to nothing yet: each question has a connection of its own. */
int cluster_open(const struct cluster_settings *settings, struct archive **archive,
		 struct error *error);

/* Takes a retired monitor off the list, with its summaries. -EBUSY while it runs. */
int cluster_forget(const struct cluster_settings *settings, const char *name, struct error *error);
