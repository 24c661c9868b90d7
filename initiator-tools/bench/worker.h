/* Keeps one source's requests in flight on one connection, and times them. */
#pragma once

#include "initiator-tools/bench/latency.h"
#include "initiator-tools/bench/ledger.h"
#include "initiator-tools/libdss/dss.h"

#define WORKER_KINDS (TRACE_SYNC + 1)

struct tally {
	uint64_t bytes;
	struct latency latency;
};

struct buffer {
	void *bytes;
	size_t capacity;
};

struct slot {
	struct worker *worker;
	struct slot *next_free;
	struct trace_record request;
	struct buffer in, out; /* apart, so that a write never carries what was read */
	uint64_t sent_ns;      /* 0 unless in flight */
};

/* What the workers of a run share. */
struct crew {
	struct worker *workers;
	size_t count;
	struct ledger *ledger; /* or NULL */
	bool keep_going;
	bool failed, stopping;
	unsigned int complaints;
};

struct worker {
	struct crew *crew;
	struct source *source;
	struct dss *dss; /* borrowed */
	struct slot *slots, *free;
	struct slot *blocked; /* its request overlaps one in flight */
	unsigned int in_flight;
	bool exhausted;
	uint64_t due_ns; /* of the next request, under a rate */
	uint64_t last_ns, errors;
	struct tally tallies[WORKER_KINDS];
};

int worker_init(struct worker *worker, struct crew *crew, struct source *source, struct dss *dss);
void worker_free(struct worker *worker);
/* Submits what the depth and the rate allow. */
void worker_fill(struct worker *worker, uint64_t now_ns);
bool worker_is_done(const struct worker *worker);
