#include "target/plugin/lun.h"

#include "backing/identity/host.h"
#include "backing/io/file.h"
#include "backing/stand_in.h"
#include "common/clock.h"
#include "target/admin/note.h"
#include "target/plugin/host.h"
#include "target/plugin/ranges.h"
#include "target/plugin/exchange.h"

#define ASC_CAPACITY_CHANGED 0x2a09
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
	lun_attend(lun);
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
	watcher_stop(&lun->watcher);
	list_del_init(&lun->link);
	shared_cache_release(lun->shared);
	lun->shared = NULL;
}

static struct shared_cache *take(struct shared_cache **reference)
{
	struct shared_cache *shared = *reference;

	*reference = NULL;
	return shared;
}

static void drop(struct shared_cache **reference)
{
	if (*reference)
		shared_cache_release(take(reference));
}

static void destroy(struct lun *lun)
{
	await_closing(lun, lun->refusal.shared);
	refusal_end(&lun->refusal);
	reply_release(&lun->reply);
	if (lun->resolver.ranges)
		range_table_destroy(lun->resolver.ranges);
	json_decref(lun->fixed_settings);
	json_decref(lun->note);
	free(lun->path);
	free(lun->label);
	free(lun->bsopts);
	free(lun->cache_path);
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
	lun->unwanted = lun->on_refusal == LUN_FAIL_AND_DELETE;
	if (lun->unwanted)
		refusal_hasten(&lun->refusal);
	else
		reply_release(&lun->reply);
}

/* Leaves the LUN in no cache. If tgt still has it, it is refused for the cause in `error`. */
static void stop(struct lun *lun)
{
	if (lun->unit) {
		refusal_note(&lun->refusal, lun->shared, &lun->error);
		lun->unit->attrs.online = 0;
		answer_refusal(lun);
	}
	if (lun->shared)
		leave(lun);
	drop(&lun->successor);
	drop(&lun->fallback);
	lun->state = LUN_STOPPED;
	exchange_start_held(lun);
}

static void refuse(struct lun *lun)
{
	if (strcmp(lun->error.message, lun->refusal.reason.message) != 0) {
		if (lun->shared && shared_cache_stands_in(lun->shared))
			report(lun, lun->shared->absence.message);
		report(lun, lun->error.message);
	}
	lun->state = LUN_DRAINING;
}

/* The cache cannot be opened, for the cause in `error`. The disk may be whole without it. */
static void do_without_cache(struct lun *lun)
{
	struct error absence = lun->error;
	struct shared_cache *stand_in =
		shared_cache_acquire_stand_in(lun->cache_path, &absence, &lun->error);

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
	cache_get_stats(shared->host.cache, &stats);

	const struct volume *volume = cache_find_volume(shared->host.cache, lun->path);

	return stats.failed && (!volume || volume_get_state(volume) == VOLUME_ABSENT) &&
	       !host_check_uncached(lun->path, lun->label, shared->path, &home, NULL);
}

/* The disk is closed. Goes on in another cache if there is one to go to. */
static void move_on(struct lun *lun)
{
	if (lun->unit && lun->successor) {
		lun->fallback = shared_cache_hold(lun->shared);
		leave(lun);
		join(lun, take(&lun->successor));
	} else if (lun->unit && lun->fallback) {
		leave(lun);
		join(lun, take(&lun->fallback));
	} else if (lun->unit && may_leave_failed_cache(lun)) {
		do_without_cache(lun);
	} else {
		stop(lun);
	}
}

static void start(struct lun *lun)
{
	struct shared_cache *shared = shared_cache_acquire(lun->cache_path, &lun->error);

	if (shared)
		join(lun, shared);
	else
		do_without_cache(lun);
}

static void retry(struct refusal *refusal)
{
	struct lun *lun = container_of(refusal, struct lun, refusal);

	if (lun->state != LUN_STOPPED)
		return;
	if (!lun->unwanted && !(refusal->shared && refusal->shared->successor))
		start(lun);
	/* tgt deletes no LUN that has commands, and dssadm's replacement is not to be disturbed. */
	else if (!lun->unwanted || tgt_device_destroy(lun->unit->tgt->tid, lun->unit->lun, 1))
		refusal_note(refusal, refusal->shared, &lun->error);
}

static int check_not_replaced(struct lun *lun)
{
	json_t *note = note_load(lun->shared->host.cache, NULL);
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
	struct cache *cache = lun->shared->host.cache;
	struct cache_attach_options options = { .label = lun->label, .lun_options = lun->bsopts };
	typeof(cache_attach) *open_disk =
		shared_cache_stands_in(lun->shared) ? stand_in_attach : cache_attach;
	int result = open_disk(cache, lun->path, &options, &lun->volume, &lun->error);

	if (result != -EACCES && result != -EROFS)
		return result;
	options.read_only = true;
	lun->unit->attrs.readonly = 1;
	return open_disk(cache, lun->path, &options, &lun->volume, &lun->error);
}

/* A cache that is busy is another process's, and may well be dirtying the disk. */
static bool is_unreadable(const struct shared_cache *shared)
{
	return shared->worker_result && shared->worker_result != -EBUSY &&
	       !shared_cache_stands_in(shared);
}

static void step_waiting(struct lun *lun)
{
	struct shared_cache *shared = lun->shared;

	if (shared->state == SHARED_CACHE_LOADING)
		return;
	if (shared->state != SHARED_CACHE_OPEN) {
		lun->error = shared->error;
		if (is_unreadable(shared) && !lun->fallback)
			do_without_cache(lun);
		else
			refuse(lun);
		return;
	}
	if (host_is_releasing(shared, NULL)) {
		const struct volume *volume = cache_find_volume(shared->host.cache, lun->path);

		if (volume && host_is_releasing(shared, volume))
			return;
	}
	if (check_not_replaced(lun) || attach(lun)) {
		lun->volume = NULL;
		refuse(lun);
		return;
	}
	lun->state = LUN_CHECKING;
	shared_cache_wake(shared);
}

static void announce_start(struct lun *lun)
{
	if (refusal_stands(&lun->refusal)) {
		plugin_log("%s: is no longer refused", lun->label);
		lun->unit->attrs.online = 1;
		refusal_end(&lun->refusal);
	}
	if (shared_cache_stands_in(lun->shared)) {
		report(lun, lun->shared->absence.message);
		report(lun, "had nothing dirty, and is served without its cache");
	}
	reply_release(&lun->reply);
}

static void step_checking(struct lun *lun)
{
	int result = volume_ready(lun->volume, &lun->error);

	if (result == -EINPROGRESS)
		return;
	if (result) {
		refuse(lun);
		return;
	}
	lun->state = LUN_READY;
	lun_refresh(lun);
	if (!lun->has_served)
		ranges_restore(lun);
	lun->has_served = true;
	drop(&lun->fallback);
	announce_start(lun);
}

static void step_draining(struct lun *lun)
{
	if (lun->running)
		return;
	lun->state = LUN_RELEASING;
	lun->release = (struct cache_job){ .kind = CACHE_JOB_RELEASE, .volume = lun->volume };
	if (lun->volume)
		cache_start_job(lun->shared->host.cache, &lun->release);
	shared_cache_wake(lun->shared);
}

static void step_releasing(struct lun *lun)
{
	if (lun->release.result == -EINPROGRESS)
		return;
	if (lun->release.result)
		report(lun, lun->release.error.message);
	lun->volume = NULL;
	move_on(lun);
}

static void look(struct watcher *watcher)
{
	struct lun *lun = container_of(watcher, struct lun, watcher);

	if (lun->state == LUN_WAITING)
		step_waiting(lun);
	if (lun->state == LUN_CHECKING)
		step_checking(lun);
	if (lun->state == LUN_READY) {
		watcher_stop(watcher);
		exchange_start_held(lun);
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
	lun->cache_path = file_absolute_path(options->cache);
	lun->bsopts = strdup(options->text);
	lun->fixed_settings = json_incref(options->settings);
	lun_settings_init(&lun->settings);
	lun_settings_apply(&lun->settings, lun->fixed_settings);
	INIT_LIST_HEAD(&lun->held);
	watcher_init(&lun->watcher, look);
	if (asprintf(&lun->label, "%s/%" PRIu64, unit->tgt->name, unit->lun) < 0)
		lun->label = NULL;
	resolver_init(&lun->resolver, 1U << unit->blk_shift);
	lun->resolver.ranges = range_table_create();
	lun->refusal = (struct refusal){ .label = lun->label, .path = lun->path, .retry = retry };
	if (lun->path && lun->cache_path && lun->bsopts && lun->label && lun->resolver.ranges)
		return lun;
	destroy(lun);
	return NULL;
}

static bool is_decided(const struct lun *lun)
{
	return lun->state == LUN_READY || lun->state == LUN_STOPPED;
}

struct progress {
	const struct lun *lun;
	const struct shared_cache *shared;
};

static bool has_moved_on(void *context)
{
	const struct progress *progress = context;

	return is_decided(progress->lun) || progress->lun->shared != progress->shared;
}

static void await_start(struct lun *lun)
{
	uint64_t deadline_ns = clock_monotonic_ns() + BLOCKING_NS;

	while (!is_decided(lun) && clock_monotonic_ns() < deadline_ns)
		shared_cache_settle(lun->shared, deadline_ns, has_moved_on,
				    &(struct progress){ lun, lun->shared });
}

/* For a LUN that is not served yet, since initiators ask at once. */
static bool measure_disk(struct lun *lun)
{
	uint32_t block_size;
	int descriptor =
		backed_file_open(lun->path, O_RDONLY | O_NONBLOCK, &lun->unit->size, &block_size);

	if (descriptor >= 0)
		close(descriptor);
	return descriptor >= 0;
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
	reply_hold(&lun->reply, lun->label,
		   "still starting; its commands wait until its cache and its disk have been read");
	start(lun);
	await_start(lun);
	if (lun->state == LUN_READY)
		return lun;
	if (!is_decided(lun) || on_refusal == LUN_STAY) {
		if (measure_disk(lun) || on_refusal == LUN_STAY)
			return lun;
		plugin_log("%s: cannot open %s as a disk: %s", lun->label, path, strerror(errno));
	}
	lun_close(lun);
	return NULL;
}

void lun_close(struct lun *lun)
{
	/* Unless this is the deletion that we asked for, it comes from a request of its own. */
	if (!lun->unwanted) {
		reply_fail(&lun->reply); /* of a creation that is still waiting */
		reply_hold(&lun->reply, lun->label,
			   "still closing; its disk stays open until it answers");
	}
	lun->unit = NULL;
	if (lun->state == LUN_STOPPED) {
		destroy(lun);
		return;
	}
	if (lun->state < LUN_DRAINING)
		lun->state = LUN_DRAINING;
	lun_attend(lun);
}

void lun_attend(struct lun *lun)
{
	watcher_start(&lun->watcher, lun->shared);
}

static void refresh_note(struct lun *lun)
{
	json_t *stored = note_load(lun->shared->host.cache, lun->volume);
	struct error error;

	if (stored) {
		json_decref(lun->note);
		lun->note = stored;
	} else if (lun->note &&
		   note_store(lun->shared->host.cache, lun->volume, lun->note, &error)) {
		plugin_log("%s: %s", lun->label, error.message);
	}
}

void lun_refresh(struct lun *lun)
{
	bool had_duration_limits = lun->settings.duration_limits;
	uint64_t size = volume_size(lun->volume);

	refresh_note(lun);
	lun_settings_init(&lun->settings);
	lun_settings_apply(&lun->settings, json_object_get(lun->note, "settings"));
	lun_settings_apply(&lun->settings, lun->fixed_settings);
	lun->resolver.default_class = lun->settings.default_class;
	lun->resolver.duration_limits = lun->settings.duration_limits;
	lun->resolver.detect = lun->settings.detect;
	lun->resolver.known_classes =
		policy_settings_known_classes(&cache_get_settings(lun->shared->host.cache)->policy);
	if (!lun->has_served && !refusal_stands(&lun->refusal)) {
		lun->unit->size = size;
		return;
	}
	/* No session has the number 0, so all of them are told. */
	if (had_duration_limits != lun->settings.duration_limits)
		ua_sense_add_other_it_nexus(0, lun->unit, ASC_INQUIRY_DATA_HAS_CHANGED);
	if (size != lun->unit->size)
		ua_sense_add_other_it_nexus(0, lun->unit, ASC_CAPACITY_CHANGED);
	lun->unit->size = size;
}

void lun_move(struct lun *lun, struct shared_cache *successor)
{
	lun->successor = shared_cache_hold(successor);
	lun->state = LUN_DRAINING;
	lun_attend(lun);
}
