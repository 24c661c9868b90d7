/* What a monitor knows of its own group, from listening to its heartbeats. It outlasts a link. */
#pragma once

#include "capture/cluster/index_node.h"
#include "capture/cluster/roster.h"

/* Set `self` and `started`, and leave the rest zero. */
struct peers {
	struct monitor_name self;
	int64_t started;

	struct roster roster;
	natsSubscription *heartbeats;
	int64_t updated_ms;
};

/*
 * Starts listening, and puts back on the server's roster those that it has lost, so that a dead
 * monitor is still missed. -EEXIST if another monitor answers to this one's name.
 */
int peers_join(struct peers *peers, struct nats_link *link, bool roster_was_lost,
	       struct error *error);
/* Takes in the heartbeats that have arrived. -EEXIST if one that started earlier has this name. */
int peers_update(struct peers *peers, struct error *error);
/* Has the index node copy the newest runs of the intervals in which it is this monitor's turn. */
void peers_assign(const struct peers *peers, struct index_node *node);
/* Before the link closes. */
void peers_leave(struct peers *peers);
