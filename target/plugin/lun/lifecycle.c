#include "target/plugin/lun/lifecycle.h"

#include "backing/identity/host.h"
#include "backing/io/file.h"
#include "backing/stand_in.h"
#include "common/clock.h"
#include "target/admin/note.h"
#include "target/plugin/lun/clustered.h"
#include "target/plugin/lun/config.h"
#include "target/plugin/lun/task_set.h"
#include "target/plugin/tgt/caller.h"

/* Most refusals come within this time, and then no initiator ever hears of the LUN. */
#define BLOCKING_NS (100 * NS_PER_MS)

static void join(struct lun *lun, struct shared_cache *shared)
{
	char *path = strdup(shared->path);

	if (path) {
		free(lun->cache_path);
		lun->cache_path = path;
	}
	lun->shared = shared;
	lun->state = LUN_WAITING;
	list_add_tail(&lun->link, &shared->luns);
	shared_cache_watch(lun->shared, &lun->watcher);
}

/* If this LUN was its last user, whoever waits for the LUN to go waits for the cache too. */
static void await_closing(struct lun *lun, struct shared_cache *shared)
{
	if (shared && !lun->unit)
		reply_share(&lun->reply, &shared->reply, shared->path,
			    "still closing; it stays locked until its device answers");
}

static void leave(struct lun *lun)
{
	await_closing(lun, lun->shared);
	deferred_cancel(&lun->watcher);
	list_del_init(&lun->link);
	shared_cache_drop(&lun->shared);
}

static void destroy(struct lun *lun)
{
	await_closing(lun, lun->refusal.shared);
	refusal_end(&lun->refusal);
	reply_release(&lun->reply);
	lun_config_release(lun);
	free(lun->path);
	free(lun->label);
	free(lun->bsopts);
	free(lun->cache_path);
	free(lun->mirror_path);
	free(lun->reservations.path);
	free(lun);
}

static void report(const struct lun *lun, const char *message)
{
	plugin_log("%s: %s", lun->label, message);
	reply_say(&lun->reply, lun->label, message);
}

static void answer_refusal(struct lun *lun)
{
	if (!reply_is_held(&lun->reply))
		return;
	reply_say(&lun->reply, lun->label, "stays offline until that is mended");
	if (lun->on_refusal != LUN_STAY)
		reply_fail(&lun->reply);
	lun->delete_pending = lun->on_refusal == LUN_FAIL_AND_DELETE;
	if (lun->delete_pending)
		refusal_retry_now(&lun->refusal);
	else
		reply_release(&lun->reply);
}

/* Leaves the LUN in no cache. If tgt still has it, it is refused for the cause in `error`. */
static void stop(struct lun *lun)
{
	if (lun->unit) {
		refusal_record(&lun->refusal, lun->shared, &lun->error);
		unit_set_online(lun->unit, false);
		answer_refusal(lun);
	}
	if (lun->shared)
		leave(lun);
	shared_cache_drop(&lun->successor);
	shared_cache_drop(&lun->fallback);
	lun->state = LUN_STOPPED;
	task_set_start_held(lun);
}

static void refuse(struct lun *lun)
{
	if (strcmp(lun->error.message, lun->refusal.reason.message) != 0) {
		if (lun->shared && shared_cache_stands_in(lun->shared))
			report(lun, lun->shared->open_error.message);
		report(lun, lun->error.message);
	}
	lun->state = LUN_DRAINING;
}

/* The cache cannot be opened, for the cause in `error`. The disk may be whole without it. */
static void start_uncached(struct lun *lun)
{
	struct error open_error = lun->error;
	struct shared_cache *stand_in =
		shared_cache_acquire_stand_in(lun->cache_path, &open_error, &lun->error);

	if (lun->shared)
		leave(lun);
	if (stand_in) {
		join(lun, stand_in);
		return;
	}
	refuse(lun);
	stop(lun);
}

/* A failed cache takes no disks, but does not keep back one that is whole. */
static bool may_leave_failed_cache(const struct lun *lun)
{
	const struct shared_cache *shared = lun->shared;
	struct cache_stats stats;
	struct host_record home;

	if (shared->state != SHARED_CACHE_OPEN || shared_cache_stands_in(shared))
		return false;
	cache_get_stats(shared->cache, &stats);

	const struct volume *volume = cache_find_volume(shared->cache, lun->path);

	return stats.failed && !stats.fenced &&
	       (!volume || volume_get_state(volume) == VOLUME_ABSENT) &&
	       !host_check_uncached(lun->path, lun->label, shared->path, &home, NULL);
}

/* The disk is closed. Goes on in another cache if there is one to go to. */
static void move_or_stop(struct lun *lun)
{
	if (lun->unit && lun->successor) {
		lun->fallback = shared_cache_hold(lun->shared);
		leave(lun);
		join(lun, lun->successor);
		lun->successor = NULL;
		free(lun->mirror_path);
		lun->mirror_path = NULL;
	} else if (lun->unit && lun->fallback) {
		leave(lun);
		join(lun, lun->fallback);
		lun->fallback = NULL;
	} else if (lun->unit && may_leave_failed_cache(lun)) {
		start_uncached(lun);
	} else {
		stop(lun);
	}
}

static void start(struct lun *lun)
{
	struct shared_cache *shared =
		shared_cache_acquire(lun->cache_path, lun->mirror_path, &lun->error);

	if (shared)
		join(lun, shared);
	else
		start_uncached(lun);
}

static void retry(struct refusal *refusal)
{
	struct lun *lun = container_of(refusal, struct lun, refusal);

	if (lun->state != LUN_STOPPED)
		return;
	if (!lun->delete_pending && !(refusal->shared && refusal->shared->successor))
		start(lun);
	/* tgt deletes no LUN that has commands, and dssadm's replacement is not to be disturbed. */
	else if (!lun->delete_pending || !unit_delete(lun->unit))
		refusal_record(refusal, refusal->shared, &lun->error);
}

static int check_not_replaced(struct lun *lun)
{
	json_t *note = note_load(lun->shared->cache, NULL);
	const char *successor = json_string_value(json_object_get(note, "successor"));
	int result = 0;

	if (successor && !lun->has_served)
		result = error_set(
			&lun->error, -ESTALE,
			"the cache %s was replaced by %s; name that one in cache=, or format this one anew",
			lun->shared->path, successor);
	json_decref(note);
	return result;
}

static int attach(struct lun *lun)
{
	struct cache *cache = lun->shared->cache;
	struct cache_attach_options options = { .label = lun->label, .lun_options = lun->bsopts };
	typeof(cache_attach) *open_disk =
		shared_cache_stands_in(lun->shared) ? stand_in_attach : cache_attach;
	int result = open_disk(cache, lun->path, &options, &lun->volume, &lun->error);

	if (result != -EACCES && result != -EROFS)
		return result;
	options.read_only = true;
	unit_set_read_only(lun->unit);
	return open_disk(cache, lun->path, &options, &lun->volume, &lun->error);
}

/* A cache that is busy is another process's, and may well be dirtying the disk. */
static bool is_unreadable(const struct shared_cache *shared)
{
	return shared->worker_result && shared->worker_result != -EBUSY &&
	       shared->worker_result != -EUSERS && !shared_cache_stands_in(shared);
}

/* Is a LUN letting go of this volume, or with NULL of any? */
static bool is_releasing(const struct shared_cache *shared, const struct volume *volume)
{
	const struct lun *lun;

	list_for_each_entry(lun, &shared->luns,
			    link) if (lun->state >= LUN_DRAINING &&
				      (!volume || lun->volume == volume)) return true;
	return false;
}

static void step_waiting(struct lun *lun)
{
	struct shared_cache *shared = lun->shared;

	if (shared->state == SHARED_CACHE_LOADING)
		return;
	if (shared->state != SHARED_CACHE_OPEN) {
		lun->error = shared->error;
		if (is_unreadable(shared) && !lun->fallback)
			start_uncached(lun);
		else
			refuse(lun);
		return;
	}
	if (is_releasing(shared, NULL)) {
		const struct volume *volume = cache_find_volume(shared->cache, lun->path);

		if (volume && is_releasing(shared, volume))
			return;
	}

	int result = check_not_replaced(lun);

	if (!result)
		result = clustered_check(lun);
	if (!result)
		result = attach(lun);
	if (result == -EINPROGRESS)
		return;
	if (result) {
		lun->volume = NULL;
		refuse(lun);
		return;
	}
	clustered_adapt(lun);
	lun->state = LUN_CHECKING;
	shared_cache_wake(shared);
}

static void announce_start(struct lun *lun)
{
	if (refusal_is_active(&lun->refusal)) {
		plugin_log("%s: is no longer refused", lun->label);
		unit_set_online(lun->unit, true);
		refusal_end(&lun->refusal);
	}
	if (shared_cache_stands_in(lun->shared)) {
		report(lun, lun->shared->open_error.message);
		report(lun, "had nothing dirty, and is served without its cache");
	}
	reply_release(&lun->reply);
}

static void step_checking(struct lun *lun)
{
	int result = volume_ready(lun->volume, &lun->error);

	if (!result)
		result = reservation_store_load(lun, &lun->error);
	if (result == -EINPROGRESS)
		return;
	if (result) {
		refuse(lun);
		return;
	}
	lun->state = LUN_READY;
	lun_refresh(lun);
	if (!lun->has_served)
		lun_restore_ranges(lun);
	lun->has_served = true;
	shared_cache_drop(&lun->fallback);
	announce_start(lun);
}

static void step_draining(struct lun *lun)
{
	if (lun->tasks.running || lun->reservations.busy)
		return;
	lun->state = LUN_RELEASING;
	lun->release = (struct cache_job){ .kind = CACHE_JOB_RELEASE, .volume = lun->volume };
	if (lun->volume)
		cache_start_job(lun->shared->cache, &lun->release);
	shared_cache_wake(lun->shared);
}

static void step_releasing(struct lun *lun)
{
	if (lun->release.result == -EINPROGRESS)
		return;
	if (lun->release.result)
		report(lun, lun->release.error.message);
	lun->volume = NULL;
	move_or_stop(lun);
}

static void step(struct deferred *watcher)
{
	struct lun *lun = container_of(watcher, struct lun, watcher);

	if (lun->state == LUN_WAITING)
		step_waiting(lun);
	if (lun->state == LUN_CHECKING)
		step_checking(lun);
	if (lun->state == LUN_READY) {
		deferred_cancel(watcher);
		task_set_start_held(lun);
	}
	if (lun->state == LUN_DRAINING)
		step_draining(lun);
	if (lun->state == LUN_RELEASING)
		step_releasing(lun);
	if (lun->state == LUN_STOPPED && !lun->unit)
		destroy(lun);
}

static struct lun *create(struct scsi_lu *unit, const char *path, const struct lun_options *options)
{
	struct lun *lun = calloc(1, sizeof(*lun));

	if (!lun)
		return NULL;
	lun->unit = unit;
	lun->path = file_absolute_path(path);
	lun->mirror_path = options->mirror ? strdup(options->mirror) : NULL;
	lun->cache_path = file_absolute_path(options->cache);
	lun->bsopts = strdup(options->text);
	lun->reservations.path = options->reservations ? strdup(options->reservations) : NULL;
	INIT_LIST_HEAD(&lun->tasks.all);
	INIT_LIST_HEAD(&lun->tasks.held);
	deferred_init(&lun->watcher, step);
	if (asprintf(&lun->label, "%s/%" PRIu64, unit->tgt->name, unit->lun) < 0)
		lun->label = NULL;
	lun->refusal = (struct refusal){ .label = lun->label, .path = lun->path, .retry = retry };
	if (lun_config_init(lun, options->settings) && lun->path && lun->cache_path &&
	    lun->bsopts && lun->label && (lun->reservations.path || !options->reservations))
		return lun;
	destroy(lun);
	return NULL;
}

static bool is_decided(const struct lun *lun)
{
	return lun->state == LUN_READY || lun->state == LUN_STOPPED;
}

static void await_start(struct lun *lun)
{
	uint64_t now = clock_monotonic_ns();

	for (uint64_t end = now + BLOCKING_NS; !is_decided(lun) && now < end;
	     now = clock_monotonic_ns())
		shared_cache_wait(lun->shared, end - now);
	if (lun->shared)
		shared_cache_wake(lun->shared);
}

struct lun *lun_open(struct scsi_lu *unit, const char *path, const struct lun_options *options,
		     enum lun_on_refusal on_refusal)
{
	struct lun *lun = create(unit, path, options);

	if (!lun) {
		plugin_log("%s: out of memory", path);
		return NULL;
	}
	lun->on_refusal = on_refusal;
	lun->clustered = caller_is_pacemaker();
	reply_hold(&lun->reply, lun->label,
		   "still starting; its commands wait until its cache and its disk have been read");
	start(lun);
	await_start(lun);
	if (lun->state == LUN_READY)
		return lun;
	if (!is_decided(lun) || on_refusal == LUN_STAY) {
		/* It is not served yet, but initiators ask for its size at once. */
		if (unit_measure(unit, lun->path) || on_refusal == LUN_STAY)
			return lun;
		plugin_log("%s: cannot open %s as a disk: %s", lun->label, path, strerror(errno));
	}
	lun_close(lun);
	return NULL;
}

void lun_close(struct lun *lun)
{
	/* Unless this is the deletion that we asked for, it comes from a request of its own. */
	if (!lun->delete_pending) {
		reply_fail(&lun->reply); /* of a creation that is still waiting */
		reply_hold(&lun->reply, lun->label,
			   "still closing; its disk stays open until it answers");
		/* Pacemaker takes success to mean that another server may have the disk. */
		if (lun->state == LUN_READY)
			reply_lift_limit(&lun->reply);
	}
	lun->unit = NULL;
	if (lun->state == LUN_STOPPED) {
		destroy(lun);
		return;
	}
	if (lun->state < LUN_DRAINING)
		lun->state = LUN_DRAINING;
	shared_cache_watch(lun->shared, &lun->watcher);
}

void lun_move(struct lun *lun, struct shared_cache *successor)
{
	lun->successor = shared_cache_hold(successor);
	lun->state = LUN_DRAINING;
	shared_cache_watch(lun->shared, &lun->watcher);
}
