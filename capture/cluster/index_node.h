/*
 * A monitor's turns as index node. It copies the summaries of an interval from JetStream, tests
 * expressions against them for clients, and publishes their merger as the group's summary.
 *
 * It holds only a cache, and says RUN_UNKNOWN for what it lacks. So any monitor can take over
 * any interval, and it does no harm when two believe that it is their turn.
 */
#pragma once

#include <jansson.h>

#include "capture/cluster/store.h"

/* How long a lookup may wait for summaries to be copied. */
#define INDEX_NODE_TIMEOUT_MS 1000

struct index_node;

/* Stop the node even if this fails. */
int index_node_start(struct nats_link *link, const struct monitor_name *name,
		     struct index_node **node, struct error *error);
/* Has a run of the group copied in the background, ahead of any lookup. */
void index_node_follow(struct index_node *node, const struct summary_run *run);
/* {"intervals", "bytes", "lookups", "problem"} */
json_t *index_node_status(struct index_node *node);
/* Break the link first. Takes NULL. */
void index_node_stop(struct index_node *node);
