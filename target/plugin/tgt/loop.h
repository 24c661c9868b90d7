/* Timers, and work put off to the end of a pass of tgtd's event loop so that it is batched. */
#pragma once

#include "target/plugin/tgt/tgt.h"

/* A call that waits in one list: the loop's, a cache's watchers or a LUN's held tasks. */
struct deferred {
	struct list_head link;
	void (*run)(struct deferred *work);
};

static inline void deferred_init(struct deferred *work, void (*run)(struct deferred *work))
{
	INIT_LIST_HEAD(&work->link);
	work->run = run;
}

static inline void deferred_cancel(struct deferred *work)
{
	list_del_init(&work->link);
}

static inline bool deferred_is_queued(const struct deferred *work)
{
	return !list_empty(&work->link);
}

/* Does nothing if the work is waiting already. */
void loop_defer(struct deferred *work);
/* Runs it in the next pass, after the work that the events of that pass bring. */
void loop_postpone(struct deferred *work);

/* Around a command, the loop may poll for up to `busy_poll_ns` before it sleeps. */
void loop_begin_command(uint64_t busy_poll_ns);
void loop_end_command(void);

/* Start from all zeros, apart from `repeats`. */
struct timer {
	bool repeats; /* until it is stopped; otherwise it runs once */
	int descriptor;
	void (*expired)(struct timer *timer); /* NULL unless it is running */
};

/* Starts it anew. False if tgtd is out of descriptors. */
bool timer_start(struct timer *timer, uint64_t delay_ns, void (*expired)(struct timer *timer));
void timer_stop(struct timer *timer);

/* Would an initiator be held up if the loop waited? Not while tgtd is being started or stopped. */
bool loop_is_serving(void);
