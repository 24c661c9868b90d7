#include "capture/cluster/membership.h"

#include <errno.h>

#include "capture/cluster/roster.h"
#include "capture/query/archive.h"
#include "common/macros.h"

static json_t *describe(const struct roster *roster, const struct member *member)
{
	static const char *const states[] = { [MEMBER_SILENT] = "silent",
					      [MEMBER_STOPPED] = "stopped",
					      [MEMBER_RUNNING] = "running" };
	uint32_t interval = interval_of((int64_t)clock_realtime_ns());
	const struct summary_run *runs = member->runs.data;
	int64_t oldest = INT64_MAX;
	json_int_t summaries = 0;

	for (size_t i = 0; i < ARRAY_COUNT(&member->runs, struct summary_run); i++) {
		summaries += runs[i].count;
		oldest = runs[i].digest ? MIN(oldest, runs[i].min_time) : oldest;
	}
	return json_pack(
		"{ss ss ss so sb sI so so}", "name", member->name.node, "group", member->name.group,
		"state", states[member->state], "silent_seconds",
		member->age < 0 ? json_null() : json_integer(member->age / NS_PER_SECOND),
		"index_node", roster_index_node(roster, member->name.group, interval) == member,
		"summaries", summaries, "summarised_from", json_of_time(oldest), "summarised_to",
		json_of_time(member->age < 0 ? -1 : member->heartbeat.open_from));
}

int membership_list(struct nats_link *link, json_t **answer, struct error *error)
{
	const struct monitor_name all = { "*", "*" };
	struct roster roster;
	int result = roster_read(link, &all, &roster, error);

	result = result ?: roster_read_manifests(link, &all, &roster, error);
	if (!result) {
		json_t *monitors = json_array();

		for (size_t i = 0; i < roster.count; i++)
			json_array_append_new(monitors, describe(&roster, &roster.members[i]));
		*answer = json_pack("{so}", "monitors", monitors);
	}
	roster_free(&roster);
	return result;
}

/* The heartbeat goes last, so that the command can be repeated if it is cut short. */
static int remove_member(struct nats_link *link, const struct monitor_name *name,
			 struct error *error)
{
	jsStreamInfo *info;
	int result = store_describe(link, subject_stream_name(name->group).text,
				    subject_of_all_runs(name).text, &info, error);

	for (int i = 0; !result && i < store_subject_count(info); i++)
		result = store_remove_run(link, name->group, info->State.Subjects->List[i].Subject,
					  error);
	jsStreamInfo_Destroy(info);
	if (result && result != -ENOENT)
		return result;
	return store_purge(link, ROSTER_STREAM, subject_of_monitor("roster.ledger", name).text,
			   error)
		       ?: store_purge(link, ROSTER_STREAM,
				      subject_of_monitor("roster.beat", name).text, error);
}

int membership_forget(struct nats_link *link, const char *name, struct error *error)
{
	struct monitor_name pattern = { .group = "*" };
	struct roster roster = { 0 };
	size_t removed = 0;
	int result = -ENOENT;

	snprintf(pattern.node, sizeof(pattern.node), "%s", name);
	if (cluster_name_is_valid(name))
		result = roster_read(link, &pattern, &roster, error);
	if (result == -ENOENT)
		return error_set(error, result,
				 "there is no monitor '%s'; 'hyperion monitors' lists them", name);
	for (size_t i = 0; i < roster.count && !result; i++)
		if (roster.members[i].state != MEMBER_RUNNING) {
			result = remove_member(link, &roster.members[i].name, error);
			removed++;
		}
	roster_free(&roster);
	if (!result && !removed)
		return error_set(error, -EBUSY, "monitor %s is running; stop it first", name);
	return result;
}
