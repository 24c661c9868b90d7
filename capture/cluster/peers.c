#include "capture/cluster/peers.h"

#include <errno.h>
#include <stdio.h>

#define NAME_PROBE_MS 2000

static int name_is_taken(const struct peers *peers, struct error *error)
{
	return error_set(
		error, -EEXIST,
		"another monitor is called %s, so queries across monitors miss this one; give it its own --node",
		peers->self.node);
}

/* Silence is no proof of a twin: the server may still hold this monitor's last connection. */
static int probe_name(struct peers *peers, struct nats_link *link, struct error *error)
{
	const struct message lookup = { .kind = MESSAGE_LOOKUP };
	struct delivery delivery = { 0 };
	natsSubscription *inbox;
	int result = link_listen(link, NULL, &inbox, error);

	if (!result)
		result = link_send(link, subject_of_monitor("lookup", &peers->self).text,
				   natsSubscription_GetSubject(inbox), &lookup, error);
	if (!result && !link_receive(inbox, NAME_PROBE_MS, MESSAGE_VERDICTS, &delivery))
		result = name_is_taken(peers, error);
	delivery_release(&delivery);
	link_unlisten(link, inbox);
	return result;
}

static int restore_roster(struct peers *peers, struct nats_link *link, struct error *error)
{
	const struct message absent = { .kind = MESSAGE_HEARTBEAT,
					.heartbeat = { .open_from = INT64_MIN,
						       .flags = HEARTBEAT_STOPPED } };
	int result = 0;

	for (size_t i = 0; i < peers->roster.count && !result; i++)
		result = store_put(
			link,
			subject_of_monitor("roster.beat", &peers->roster.members[i].name).text,
			&absent, true, error);
	return result;
}

int peers_join(struct peers *peers, struct nats_link *link, bool roster_was_lost,
	       struct error *error)
{
	struct monitor_name group = peers->self;
	struct roster stored;
	int result = roster_was_lost ? restore_roster(peers, link, error) : 0;

	snprintf(group.node, sizeof(group.node), "*");
	result = result ?: probe_name(peers, link, error);
	result = result
			 ?: link_listen(link, subject_of_monitor("roster.beat", &group).text,
					&peers->heartbeats, error);
	result = result ?: roster_read(link, &group, &stored, error);
	peers->updated_ms = link_clock_ms();
	if (result)
		return result == -ENOENT ? 0 : result;
	roster_free(&peers->roster);
	peers->roster = stored;
	return 0;
}

static void grow_older(struct peers *peers)
{
	int64_t now = link_clock_ms();

	for (size_t i = 0; i < peers->roster.count; i++) {
		struct member *member = &peers->roster.members[i];

		member->age += (now - peers->updated_ms) * (int64_t)NS_PER_MS;
		if (member->age >= HEARTBEAT_LAPSE_NS)
			member->state = MEMBER_SILENT;
	}
	peers->updated_ms = now;
}

static int take_heartbeat(struct peers *peers, const struct delivery *delivery, struct error *error)
{
	const struct heartbeat *heartbeat = &delivery->message.heartbeat;
	struct monitor_name name;
	struct member *member;

	if (!subject_to_monitor(natsMsg_GetSubject(delivery->raw), &name))
		return 0;
	if (!strcmp(name.node, peers->self.node) && !(heartbeat->flags & HEARTBEAT_STOPPED) &&
	    heartbeat->started < peers->started)
		return name_is_taken(peers, error);
	member = roster_add(&peers->roster, &name);
	if (!member || member_take_heartbeat(member, &delivery->message, 0))
		return error_set(error, -ENOMEM, "out of memory for the list of monitors");
	return 0;
}

int peers_update(struct peers *peers, struct error *error)
{
	struct delivery delivery = { 0 };
	int result = 0;

	grow_older(peers);
	do
		if (!link_receive(peers->heartbeats, 0, MESSAGE_HEARTBEAT, &delivery))
			result = take_heartbeat(peers, &delivery, error);
	while (delivery.raw && !result);
	delivery_release(&delivery);
	return result;
}

void peers_assign(const struct peers *peers, struct index_node *node)
{
	const struct member *self = roster_find(&peers->roster, &peers->self);

	for (size_t i = 0; self && i < peers->roster.count; i++) {
		const struct member *member = &peers->roster.members[i];
		const struct summary_run *runs = member->runs.data;

		if (member->state != MEMBER_RUNNING)
			continue;
		for (size_t j = 0; j < ARRAY_COUNT(&member->runs, struct summary_run); j++)
			if (runs[j].digest && roster_index_node(&peers->roster, peers->self.group,
								runs[j].interval) == self)
				index_node_follow(node, &runs[j]);
	}
}

void peers_leave(struct peers *peers)
{
	natsSubscription_Destroy(peers->heartbeats);
	peers->heartbeats = NULL;
}
