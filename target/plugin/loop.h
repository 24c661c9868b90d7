/* Work put off to the end of the current pass of tgtd's event loop, so that it is done in batches.
 */
#pragma once

#include "target/plugin/tgt.h"

struct deferred {
	struct list_head link;
	void (*run)(struct deferred *work);
};

void loop_init_work(struct deferred *work, void (*run)(struct deferred *work));
/* Does nothing if the work is waiting already. */
void loop_defer(struct deferred *work);
void loop_cancel(struct deferred *work);
bool loop_is_deferred(const struct deferred *work);

/* Runs once. Start from all zeros. */
struct timer {
	int descriptor;
	void (*expired)(struct timer *timer); /* NULL unless it is running */
};

/* Starts it anew. False if tgtd is out of descriptors. */
bool timer_start(struct timer *timer, uint64_t delay_ns, void (*expired)(struct timer *timer));
void timer_stop(struct timer *timer);

/* Would an initiator be held up if the loop waited? Not while tgtd is being started or stopped. */
bool loop_is_serving(void);
