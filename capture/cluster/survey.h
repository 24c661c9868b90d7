/* One question on its way through a cluster: its connection, its route and a call to each stop. */
#pragma once

#include "capture/cluster/call.h"
#include "capture/cluster/route.h"

struct survey {
	struct archive_question question; /* with absolute times; may be changed between rounds */
	char *expression;
	int64_t first, last; /* inclusive: when the question can match */
	struct link link;
	struct route route;
	struct call *calls;
	size_t call_count;
	char *streams; /* that the question named */
};

/* Connects and plans. Close the survey even if this fails. */
int survey_open(struct survey *survey, const struct cluster_settings *settings,
		natsOptions *options, const struct archive_question *question, struct error *error);
/* Starts a call to each monitor on the route. Called again, it repeats those that went well. */
int survey_call(struct survey *survey, bool wants_packets, struct error *error);
/* Waits for every call to end. */
int survey_wait(struct survey *survey, struct error *error);
void survey_close(struct survey *survey);

/* The monitors' reports as one. Each is its call's result, or the "report" in that. */
json_t *survey_report(const struct survey *survey);

/* The packets of all calls, merged by time. The cursor takes over the survey, even on failure. */
int survey_merge(struct survey *survey, struct archive_cursor **cursor, struct error *error);
