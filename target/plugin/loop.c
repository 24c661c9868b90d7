#include "target/plugin/loop.h"

/* After this many pieces of work the sockets get their turn. */
#define WORK_PER_PASS 64

static void run_waiting(struct event_data *event);

/* tgtd's own list breaks when one scheduled event frees another, so it gets only this one. */
static struct event_data end_of_pass = {
	.sched_handler = run_waiting,
	.e_list = LIST_HEAD_INIT(end_of_pass.e_list),
};
static LIST_HEAD(waiting);

static void run_waiting(struct event_data *event)
{
	for (int i = 0; i < WORK_PER_PASS && !list_empty(&waiting); i++) {
		struct deferred *work = list_first_entry(&waiting, struct deferred, link);

		loop_cancel(work);
		work->run(work);
	}
	if (list_empty(&waiting))
		tgt_remove_sched_event(event);
	else
		tgt_add_sched_event(event);
}

void loop_init_work(struct deferred *work, void (*run)(struct deferred *work))
{
	INIT_LIST_HEAD(&work->link);
	work->run = run;
}

void loop_defer(struct deferred *work)
{
	if (loop_is_deferred(work))
		return;
	list_add_tail(&work->link, &waiting);
	tgt_add_sched_event(&end_of_pass);
}

void loop_cancel(struct deferred *work)
{
	list_del_init(&work->link);
}

bool loop_is_deferred(const struct deferred *work)
{
	return !list_empty(&work->link);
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
