#include "target/plugin/lun/refusal.h"

#include "common/clock.h"
#include "target/admin/request.h"

#define FIRST_INTERVAL_NS (500 * NS_PER_MS)
#define LONGEST_INTERVAL_NS (30 * NS_PER_SECOND)

static void expired(struct timer *timer)
{
	struct refusal *refusal = container_of(timer, struct refusal, timer);

	refusal->retry(refusal);
}

static void leave_cache(struct refusal *refusal)
{
	if (refusal->shared)
		list_del(&refusal->link);
	shared_cache_drop(&refusal->shared);
}

void refusal_record(struct refusal *refusal, struct shared_cache *shared,
		    const struct error *reason)
{
	if (refusal->shared != shared) {
		leave_cache(refusal);
		if (shared && shared->state == SHARED_CACHE_OPEN) {
			refusal->shared = shared_cache_hold(shared);
			list_add_tail(&refusal->link, &shared->refusals);
		}
	}
	refusal->interval_ns =
		refusal_is_active(refusal)
			? min_t(uint64_t, 2 * refusal->interval_ns, LONGEST_INTERVAL_NS)
			: FIRST_INTERVAL_NS;
	refusal->reason = *reason;
	timer_start(&refusal->timer, refusal->interval_ns, expired);
}

void refusal_end(struct refusal *refusal)
{
	leave_cache(refusal);
	timer_stop(&refusal->timer);
	refusal->reason.message[0] = '\0';
}

void refusal_retry_now(struct refusal *refusal)
{
	timer_start(&refusal->timer, 0, expired);
}

void refusals_retry_now(struct shared_cache *shared)
{
	struct refusal *refusal;

	list_for_each_entry(refusal, &shared->refusals, link) refusal_retry_now(refusal);
}

json_t *refusals_describe(const struct shared_cache *shared)
{
	json_t *list = json_array();
	const struct refusal *refusal;

	list_for_each_entry(refusal, &shared->refusals, link) json_array_append_new(
		list, json_pack("{s:o, s:o, s:o}", "label", admin_string(refusal->label), "path",
				admin_string(refusal->path), "reason",
				admin_string(refusal->reason.message)));
	return list;
}
