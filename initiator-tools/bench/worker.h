/* Keeps one source's requests in flight on one connection, and times them. */
#pragma once

#include "initiator-tools/bench/latency.h"
#include "initiator-tools/bench/checksums.h"
#include "initiator-tools/libdss/dss.h"

#define WORKER_KINDS (TRACE_SYNC + 1)

struct bench_tally {
	uint64_t bytes;
	struct latency latency;
};

struct bench_buffer {
	void *bytes;
	size_t capacity;
};

struct bench_slot {
	struct bench_worker *worker;
	struct bench_slot *next_free;
	struct trace_record request;
	struct bench_buffer in, out; /* apart, so that a write never carries what was read */
	uint64_t sent_ns;	     /* 0 unless in flight */
};

/* What the workers of a run share. */
struct worker_pool {
	struct bench_worker *workers;
	size_t count;
	struct checksum_table *checksums; /* or NULL */
	bool keep_going;
	bool failed, stopping;
	unsigned int complaints;
};

struct bench_worker {
	struct worker_pool *pool;
	struct bench_source *source;
	struct dss *dss; /* borrowed */
	struct bench_slot *slots, *free;
	struct bench_slot *blocked; /* its request overlaps one in flight */
	unsigned int in_flight;
	bool exhausted;
	uint64_t due_ns; /* of the next request, under a rate */
	uint64_t last_ns, errors;
	struct bench_tally tallies[WORKER_KINDS];
};

int worker_init(struct bench_worker *worker, struct worker_pool *pool, struct bench_source *source,
		struct dss *dss);
void worker_free(struct bench_worker *worker);
/* Submits what the depth and the rate allow. */
void worker_fill(struct bench_worker *worker, uint64_t now_ns);
bool worker_is_done(const struct bench_worker *worker);
