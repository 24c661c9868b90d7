#include "target/plugin/tgt/loop.h"

#include <sched.h>
#include <sys/timerfd.h>

#include "common/clock.h"
#include "target/plugin/tgt/busy_poll.h"

/* After this many pieces of work the sockets get their turn. */
#define WORK_PER_PASS 64
/* A yield takes longer than a look at the descriptors, and an event must wait for it. */
#define PASSES_PER_YIELD 16

static void run_waiting(struct event_data *event);

/* tgtd's own list breaks when one scheduled event frees another, so it gets only this one. */
static struct event_data end_of_pass = {
	.sched_handler = run_waiting,
	.e_list = LIST_HEAD_INIT(end_of_pass.e_list),
};
static LIST_HEAD(waiting);
static LIST_HEAD(postponed);
static struct busy_poll busy_poll;
static unsigned int empty_passes; /* in a row */

static void run_waiting(struct event_data *event)
{
	uint64_t start_ns = clock_monotonic_ns();

	while (!list_empty(&postponed)) {
		struct deferred *work = list_first_entry(&postponed, struct deferred, link);

		deferred_cancel(work);
		list_add_tail(&work->link, &waiting);
	}
	if (!list_empty(&waiting)) {
		busy_poll_found_work(&busy_poll, start_ns);
		empty_passes = 0;
	} else if (empty_passes++ % PASSES_PER_YIELD == 0) {
		sched_yield(); /* what we poll for may need this core */
		busy_poll_yielded(&busy_poll, start_ns, clock_monotonic_ns());
	}
	for (int i = 0; i < WORK_PER_PASS && !list_empty(&waiting); i++) {
		struct deferred *work = list_first_entry(&waiting, struct deferred, link);

		deferred_cancel(work);
		work->run(work);
	}
	/* While an event is scheduled, tgtd looks at its descriptors without sleeping. */
	if (list_empty(&waiting) && list_empty(&postponed) &&
	    !busy_poll_goes_on(&busy_poll, clock_monotonic_ns()))
		tgt_remove_sched_event(event);
	else
		tgt_add_sched_event(event);
}

void loop_defer(struct deferred *work)
{
	if (deferred_is_queued(work))
		return;
	list_add_tail(&work->link, &waiting);
	tgt_add_sched_event(&end_of_pass);
}

void loop_postpone(struct deferred *work)
{
	deferred_cancel(work);
	list_add_tail(&work->link, &postponed);
	tgt_add_sched_event(&end_of_pass);
}

void loop_begin_command(uint64_t busy_poll_ns)
{
	busy_poll_begin_command(&busy_poll, busy_poll_ns);
}

void loop_end_command(void)
{
	busy_poll_end_command(&busy_poll);
}

static void timer_ready(int descriptor, int events, void *context)
{
	struct timer *timer = context;
	void (*expired)(struct timer *) = timer->expired;

	(void)events;
	if (!timer->repeats)
		timer_stop(timer);
	else if (read(descriptor, &(uint64_t){ 0 }, sizeof(uint64_t)) < 0)
		return;
	expired(timer);
}

bool timer_start(struct timer *timer, uint64_t delay_ns, void (*expired)(struct timer *timer))
{
	/* A time of zero would disarm it. */
	uint64_t time = max_t(uint64_t, delay_ns, 1);
	struct itimerspec setting = { .it_value = { .tv_sec = (time_t)(time / NS_PER_SECOND),
						    .tv_nsec = (long)(time % NS_PER_SECOND) } };

	if (timer->repeats)
		setting.it_interval = setting.it_value;
	timer_stop(timer);
	timer->descriptor = timerfd_create(CLOCK_MONOTONIC, TFD_NONBLOCK | TFD_CLOEXEC);
	if (timer->descriptor < 0)
		return false;
	if (timerfd_settime(timer->descriptor, 0, &setting, NULL) ||
	    tgt_event_add(timer->descriptor, EPOLLIN, timer_ready, timer)) {
		close(timer->descriptor);
		return false;
	}
	timer->expired = expired;
	return true;
}

void timer_stop(struct timer *timer)
{
	if (!timer->expired)
		return;
	tgt_event_del(timer->descriptor);
	close(timer->descriptor);
	timer->expired = NULL;
}

bool loop_is_serving(void)
{
	if (!is_system_available())
		return false;
	for (struct tgt_driver **driver = tgt_drivers; *driver; driver++) {
		struct target *target;

		list_for_each_entry(
			target, &(*driver)->target_list,
			lld_siblings) if (!list_empty(&target->it_nexus_list)) return true;
	}
	return false;
}
