/* Records a cache's requests for `dssadm trace`. A slow reader loses records, never slows I/O. */
#pragma once

#include "target/plugin/outbox.h"
#include "target/plugin/shared_cache.h"

struct tracer {
	struct list_head link;
	struct outbox *outbox;
	int volume; /* its number, or -1 for all */
	uint64_t start_ns, lost;
};

void tracer_start(struct tracer *tracer, struct shared_cache *shared, struct outbox *outbox,
		  const struct volume *only);
void trace_request(struct shared_cache *shared, const struct volume *volume,
		   const struct cache_request *request);
/* Says how many records were lost, once there is room again. */
void tracer_catch_up(struct tracer *tracer);
