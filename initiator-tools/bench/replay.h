/* The requests of a trace, in its order and as fast as they go. */
#pragma once

#include "initiator-tools/bench/source.h"

#define REPLAY_AS_RECORDED (-1)

struct bench_replay {
	struct bench_source source;
	const char *path;
	int io_class; /* for every request, or REPLAY_AS_RECORDED */
	int volume;   /* the one to replay, or REPLAY_AS_RECORDED if the trace has only one */
	bool wrap, may_write;

	struct bench_geometry lun;
	struct trace_reader *reader;
	int first_volume;
	uint64_t lost; /* requests that the recorder missed */
};

/* The caller has set the depth and the first group of fields, and sets `lun` before the run. */
int replay_open(struct bench_replay *replay, struct error *error);
void replay_close(struct bench_replay *replay);
