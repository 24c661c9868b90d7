/*
 * The monitors of a cluster, from the last heartbeat that each left in JetStream. A monitor stays
 * on the roster until it is forgotten, so that one that has died is missed.
 */
#pragma once

#include "capture/cluster/store.h"

#define HEARTBEAT_PERIOD_MS 2000
#define HEARTBEAT_LAPSE_NS ((int64_t)(10 * NS_PER_SECOND))

enum member_state {
	MEMBER_SILENT, /* its heartbeat has lapsed, or cannot be read */
	MEMBER_STOPPED,
	MEMBER_RUNNING,
};

struct member {
	struct monitor_name name;
	enum member_state state;
	int64_t age; /* of the heartbeat; -1 if there is none */
	struct heartbeat heartbeat;
	struct array runs; /* struct summary_run: the manifest's, if it was read, and then the
			      heartbeat's */
	bool has_all_runs;
};

struct roster {
	struct member *members; /* in order of name */
	size_t count;
};

/* Reads the monitors whose names fit a pattern. -ENOENT if none has ever joined. */
int roster_read(struct nats_link *link, const struct monitor_name *pattern, struct roster *roster,
		struct error *error);
/* Adds the older runs. A manifest that does not belong to its heartbeat is passed over. */
int roster_read_manifests(struct nats_link *link, const struct monitor_name *pattern,
			  struct roster *roster, struct error *error);
void roster_free(struct roster *roster);

struct member *roster_find(const struct roster *roster, const struct monitor_name *name);
/* Adds the member if it is new, which moves the others. NULL when out of memory. */
struct member *roster_add(struct roster *roster, const struct monitor_name *name);
int member_take_heartbeat(struct member *member, const struct message *heartbeat, int64_t age);

/*
 * The index node for an interval: the running member of the group, or of any if it is NULL, whose
 * name hashes highest with the interval. Nobody has to agree, and when a monitor comes or goes
 * only its own intervals move. NULL if none runs.
 */
const struct member *roster_index_node(const struct roster *roster, const char *group,
				       uint32_t interval);
