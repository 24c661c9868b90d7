/* One question on its way through a cluster: its connection, its route and a call to each stop. */
#pragma once

#include "capture/cluster/call.h"
#include "capture/cluster/route.h"

struct fanout {
	struct archive_question question; /* with absolute times; may be changed between rounds */
	char *expression;
	int64_t first, last;		 /* inclusive: the time whose gaps matter */
	int64_t reach_first, reach_last; /* and when the names of its flows are looked for */
	struct nats_link link;
	struct cluster_route route;
	struct call *calls;
	size_t call_count;
	size_t list_entries; /* 0 without a list */
	char *streams;	     /* that the question named */
};

/* Connects and plans. Close the fan-out even if this fails. */
int fanout_open(struct fanout *fanout, const struct cluster_settings *settings,
		natsOptions *options, const struct archive_question *question, struct error *error);
/* Starts a call to each monitor on the route. Called again, it repeats those that went well. */
int fanout_call(struct fanout *fanout, bool wants_packets, struct error *error);
/* Waits for every call to end. */
int fanout_wait(struct fanout *fanout, struct error *error);
void fanout_close(struct fanout *fanout);

/* The monitors' reports as one. Each is its call's result, or the "report" in that. */
json_t *fanout_report(const struct fanout *fanout);

/* The packets of all calls, merged by time. On success the cursor takes over the fan-out. */
int fanout_merge(struct fanout *fanout, struct archive_cursor **cursor, struct error *error);
