/* The NATS subjects and JetStream streams of a cluster. A name of "*" stands for any. */
#pragma once

#include "capture/cluster/message.h"
#include "capture/cluster/settings.h"

#define ROSTER_STREAM "HYPERION_ROSTER"
#define GROUPS_STREAM "HYPERION_GROUPS"

struct monitor_name {
	char group[CLUSTER_NAME_SIZE];
	char node[CLUSTER_NAME_SIZE];
};

/* Returned by value; it lasts until the statement ends. */
struct subject {
	char text[256];
};

/* The topic is "roster.beat", "roster.ledger", "ask" or "lookup". */
struct subject subject_of_monitor(const char *topic, const struct monitor_name *name);
/* False if the subject does not end in a group and a node. */
bool subject_to_monitor(const char *subject, struct monitor_name *name);

struct subject subject_of_run(const struct monitor_name *name, const struct summary_run *run);
struct subject subject_of_all_runs(const struct monitor_name *name);
/* The interval in the subject of a run. */
uint32_t subject_to_interval(const char *subject);
/* Every run of a group in one interval. */
struct subject subject_of_interval(const char *group, uint32_t interval);
struct subject subject_of_group(const char *group, uint32_t interval);

/* The stream of a group's summaries, and what it stores. */
struct subject subject_stream_name(const char *group);
struct subject subject_stream_filter(const char *group);
