#include "capture/cluster/roster.h"

#include <errno.h>

static int compare_names(const void *first, const void *second)
{
	const struct monitor_name *one = first, *other = second;

	return strcmp(one->node, other->node) ?: strcmp(one->group, other->group);
}

struct member *roster_find(const struct roster *roster, const struct monitor_name *name)
{
	if (!roster->count)
		return NULL;
	return bsearch(name, roster->members, roster->count, sizeof(struct member), compare_names);
}

struct member *roster_add(struct roster *roster, const struct monitor_name *name)
{
	struct member *members = roster_find(roster, name);
	size_t place = roster->count;

	if (members)
		return members;
	members = reallocarray(roster->members, roster->count + 1, sizeof(*members));
	if (!members)
		return NULL;
	for (; place && compare_names(name, &members[place - 1].name) < 0; place--)
		members[place] = members[place - 1];
	members[place] = (struct member){ .name = *name, .age = -1 };
	roster->members = members;
	roster->count++;
	return &members[place];
}

void roster_free(struct roster *roster)
{
	for (size_t i = 0; i < roster->count; i++)
		array_free(&roster->members[i].runs);
	free(roster->members);
	*roster = (struct roster){ 0 };
}

int member_take_heartbeat(struct member *member, const struct message *heartbeat, int64_t age)
{
	member->state = MEMBER_SILENT;
	member->runs.size = 0;
	if (!array_append(&member->runs, heartbeat->items,
			  heartbeat->count * sizeof(struct summary_run)))
		return -ENOMEM;
	member->heartbeat = heartbeat->heartbeat;
	member->age = age > 0 ? age : 0;
	member->has_all_runs = !heartbeat->heartbeat.manifest_digest;
	if (heartbeat->heartbeat.flags & HEARTBEAT_STOPPED)
		member->state = MEMBER_STOPPED;
	else if (age < HEARTBEAT_LAPSE_NS)
		member->state = MEMBER_RUNNING;
	return 0;
}

static int take_heartbeat(void *context, const struct stored *stored)
{
	struct monitor_name name;
	struct member *member;
	struct message heartbeat;

	if (!subject_to_monitor(stored->subject, &name))
		return 0;
	member = roster_add(context, &name);
	if (!member)
		return -ENOMEM;
	if (message_decode(stored->bytes, stored->length, MESSAGE_HEARTBEAT, &heartbeat))
		return 0;
	return member_take_heartbeat(member, &heartbeat, stored->age);
}

/* The names come from one snapshot, so a heartbeat replaced during the replay hides no monitor. */
static int read_names(struct nats_link *link, const char *filter, struct roster *roster,
		      struct error *error)
{
	jsStreamInfo *info;
	int result = store_describe(link, ROSTER_STREAM, filter, &info, error);

	for (int i = 0; !result && i < store_subject_count(info); i++) {
		struct monitor_name name;

		if (subject_to_monitor(info->State.Subjects->List[i].Subject, &name) &&
		    !roster_add(roster, &name))
			result = -ENOMEM;
	}
	jsStreamInfo_Destroy(info);
	return result;
}

static int explain(struct nats_link *link, int result, struct error *error)
{
	if (result == -ENOMEM)
		return error_set(error, result, "out of memory for the list of monitors");
	if (result == -ENOENT)
		return error_set(error, result,
				 "%s: no monitor has joined; start hyperion-capture with --nats",
				 link->settings->servers);
	return result;
}

int roster_read(struct nats_link *link, const struct monitor_name *pattern, struct roster *roster,
		struct error *error)
{
	struct subject filter = subject_of_monitor("roster.beat", pattern);
	int result;

	*roster = (struct roster){ 0 };
	result = read_names(link, filter.text, roster, error);
	if (!result && !roster->count)
		result = -ENOENT;
	if (!result)
		result = store_replay(link, ROSTER_STREAM, filter.text, 0, take_heartbeat, roster,
				      error);
	if (result)
		roster_free(roster);
	return explain(link, result, error);
}

static int take_manifest(void *context, const struct stored *stored)
{
	struct monitor_name name;
	struct message manifest;
	struct member *member;
	size_t size;

	member = subject_to_monitor(stored->subject, &name) ? roster_find(context, &name) : NULL;
	if (!member || member->has_all_runs ||
	    message_decode(stored->bytes, stored->length, MESSAGE_MANIFEST, &manifest) ||
	    !manifest.count ||
	    manifest_digest(manifest.items, manifest.count) != member->heartbeat.manifest_digest)
		return 0;
	size = manifest.count * sizeof(struct summary_run);
	if (!array_extend(&member->runs, size))
		return -ENOMEM;
	memmove((char *)member->runs.data + size, member->runs.data, member->runs.size - size);
	memcpy(member->runs.data, manifest.items, size);
	member->has_all_runs = true;
	return 0;
}

int roster_read_manifests(struct nats_link *link, const struct monitor_name *pattern,
			  struct roster *roster, struct error *error)
{
	struct subject filter = subject_of_monitor("roster.ledger", pattern);

	return explain(
		link,
		store_replay(link, ROSTER_STREAM, filter.text, 0, take_manifest, roster, error),
		error);
}

const struct member *roster_index_node(const struct roster *roster, const char *group,
				       uint32_t interval)
{
	/* The two levels draw apart, or the head of all groups would always head its own too. */
	uint64_t draw = (uint64_t)interval << 1 | !group;
	const struct member *best = NULL;
	uint64_t best_score = 0;

	for (size_t i = 0; i < roster->count; i++) {
		const struct member *member = &roster->members[i];
		uint64_t score;

		if (member->state != MEMBER_RUNNING ||
		    (group && strcmp(member->name.group, group) != 0))
			continue;
		score = message_chain(draw,
				      message_hash(member->name.node, strlen(member->name.node)));
		if (score > best_score) {
			best = member;
			best_score = score;
		}
	}
	return best;
}
