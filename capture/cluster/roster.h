/*
 * The monitors of a cluster, from the last beat that each left in JetStream. A monitor stays on
 * the roster until it is forgotten, so that one that has died is missed.
 */
#pragma once

#include "capture/cluster/store.h"

#define BEAT_PERIOD_MS 2000
#define BEAT_LAPSE_NS ((int64_t)(10 * NS_PER_SECOND))

enum member_state {
	MEMBER_SILENT, /* its beat has lapsed, or cannot be read */
	MEMBER_STOPPED,
	MEMBER_RUNNING,
};

struct member {
	struct monitor_name name;
	enum member_state state;
	int64_t age; /* of the beat; -1 if there is none */
	struct beat beat;
	struct array runs; /* struct run: the ledger's, if it was read, and then the beat's */
	bool has_all_runs;
};

struct roster {
	struct member *members; /* in order of name */
	size_t count;
};

/* Reads the monitors whose names fit a pattern. -ENOENT if none has ever joined. */
int roster_read(struct link *link, const struct monitor_name *pattern, struct roster *roster,
		struct error *error);
/* Adds the older runs. A ledger that does not belong to its beat is passed over. */
int roster_read_ledgers(struct link *link, const struct monitor_name *pattern,
			struct roster *roster, struct error *error);
void roster_free(struct roster *roster);

struct member *roster_find(const struct roster *roster, const struct monitor_name *name);
/* Adds the member if it is new, which moves the others. NULL when out of memory. */
struct member *roster_add(struct roster *roster, const struct monitor_name *name);
int member_take_beat(struct member *member, const struct message *beat, int64_t age);

/*
 * The index node for an interval: the running member of the group, or of any if it is NULL, whose
 * name hashes highest with the interval. Nobody has to agree, and when a monitor comes or goes
 * only its own intervals move. NULL if none runs.
 */
const struct member *roster_index_node(const struct roster *roster, const char *group,
				       uint32_t interval);
