/*
 * A recorder's part in a cluster: it publishes its summaries, takes its turns as index node and
 * answers queries. All of that runs on threads of its own, which capture never waits for.
 */
#pragma once

#include "capture/cluster/settings.h"
#include "capture/query/archive.h"

struct cluster_monitor;

/*
 * Fails only on bad settings; NATS is tried for ever in the background. Gives a NULL monitor if
 * the settings name no server. Ignore SIGPIPE first.
 */
int cluster_monitor_start(const struct cluster_settings *settings, struct archive *archive,
			  struct cluster_monitor **monitor, struct error *error);

/* Refuses the settings that cluster_monitor_start() would, and connects to nothing. */
int cluster_monitor_check(const struct cluster_settings *settings, struct error *error);

/* {"node", "connected", "problem", "summaries_sent", ...}, or JSON's null for a NULL monitor. */
json_t *cluster_monitor_status(struct cluster_monitor *monitor);

/* Ends running queries and tells the others. Takes NULL. Call before closing the archive. */
void cluster_monitor_stop(struct cluster_monitor *monitor);
