/*
 * A LUN that tgt has but that may not be served. It is listed in its cache's reports, and tried
 * again at growing intervals, since most causes are mended where tgtd cannot see it.
 */
#pragma once

#include <jansson.h>

#include "target/plugin/lun/shared_cache.h"

struct refusal {
	const char *label, *path;
	void (*retry)(struct refusal *refusal);

	struct error reason;	     /* empty unless the LUN is refused */
	struct shared_cache *shared; /* kept open for dssadm; NULL if it could not be opened */
	struct list_head link;
	struct timer timer;
	uint64_t interval_ns;
};

static inline bool refusal_is_active(const struct refusal *refusal)
{
	return *refusal->reason.message;
}

/* After each attempt that fails. */
void refusal_record(struct refusal *refusal, struct shared_cache *shared,
		    const struct error *reason);
void refusal_end(struct refusal *refusal);
/* Has the next attempt made at once. */
void refusal_retry_now(struct refusal *refusal);

void refusals_retry_now(struct shared_cache *shared);
json_t *refusals_describe(const struct shared_cache *shared);
