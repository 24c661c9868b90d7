/* Records a cache's requests for `dssadm trace`. A slow reader loses records, never slows I/O. */
#pragma once

#include "target/plugin/lun/shared_cache.h"
#include "target/plugin/tgt/send_buffer.h"

struct tracer {
	struct list_head link;
	struct send_buffer *buffer;
	int volume; /* its number, or -1 for all */
	uint64_t start_ns, lost;
};

void tracer_start(struct tracer *tracer, struct shared_cache *shared, struct send_buffer *buffer,
		  const struct volume *only);
void trace_request(struct shared_cache *shared, const struct volume *volume,
		   const struct cache_request *request);
/* Says how many records were lost, once the reader has caught up. */
void tracer_catch_up(struct tracer *tracer);

static inline void tracer_stop(struct tracer *tracer)
{
	list_del(&tracer->link);
}
