#include "target/plugin/lun.h"

#include "backing/io/file.h"
#include "target/admin/note.h"
#include "target/plugin/host.h"
#include "target/plugin/ranges.h"
#include "target/plugin/exchange.h"

#define ASC_CAPACITY_CHANGED 0x2a09

static void join(struct lun *lun, struct shared_cache *shared)
{
	lun->shared = shared;
	lun->state = LUN_WAITING;
	list_add_tail(&lun->link, &shared->luns);
	lun_attend(lun);
}

static void leave(struct lun *lun)
{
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
	if (lun->resolver.ranges)
		range_table_destroy(lun->resolver.ranges);
	json_decref(lun->fixed_settings);
	json_decref(lun->note);
	free(lun->path);
	free(lun->label);
	free(lun);
}

/* The disk is closed. Goes on in another cache if there is one to go to. */
static void move_on(struct lun *lun)
{
	if (lun->unit && lun->successor) {
		lun->fallback = shared_cache_hold(lun->shared);
		leave(lun);
		join(lun, take(&lun->successor));
		return;
	}
	leave(lun);
	if (lun->unit && lun->fallback) {
		join(lun, take(&lun->fallback));
		return;
	}
	drop(&lun->successor);
	drop(&lun->fallback);
	lun->state = LUN_STOPPED;
	exchange_start_held(lun);
	if (lun->unit)
		spc_lu_offline(lun->unit);
}

static void refuse(struct lun *lun)
{
	plugin_log("%s: %s", lun->label, lun->error.message);
	lun->state = LUN_DRAINING;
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
	struct cache_attach_options options = { .label = lun->label };
	int result = cache_attach(cache, lun->path, &options, &lun->volume, &lun->error);

	if (result != -EACCES && result != -EROFS)
		return result;
	options.read_only = true;
	lun->unit->attrs.readonly = 1;
	return cache_attach(cache, lun->path, &options, &lun->volume, &lun->error);
}

static void step_waiting(struct lun *lun)
{
	struct shared_cache *shared = lun->shared;

	if (shared->state == SHARED_CACHE_LOADING)
		return;
	if (shared->state != SHARED_CACHE_OPEN) {
		lun->error = shared->error;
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
		plugin_log("%s: %s", lun->label, lun->release.error.message);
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

static bool has_started(void *context)
{
	const struct lun *lun = context;

	return lun->state >= LUN_READY;
}

static struct lun *create(struct scsi_lu *unit, const char *path, const struct lun_options *options)
{
	struct lun *lun = calloc(1, sizeof(*lun));

	if (!lun)
		return NULL;
	lun->unit = unit;
	lun->path = file_absolute_path(path);
	lun->fixed_settings = json_incref(options->settings);
	lun_settings_init(&lun->settings);
	lun_settings_apply(&lun->settings, lun->fixed_settings);
	INIT_LIST_HEAD(&lun->held);
	watcher_init(&lun->watcher, look);
	if (asprintf(&lun->label, "%s/%" PRIu64, unit->tgt->name, unit->lun) < 0)
		lun->label = NULL;
	resolver_init(&lun->resolver, 1U << unit->blk_shift);
	lun->resolver.ranges = range_table_create();
	if (lun->path && lun->label && lun->resolver.ranges)
		return lun;
	destroy(lun);
	return NULL;
}

/* For a LUN whose cache is still loading, since initiators ask at once. */
static int measure_disk(struct lun *lun)
{
	uint32_t block_size;
	int descriptor =
		backed_file_open(lun->path, O_RDONLY | O_NONBLOCK, &lun->unit->size, &block_size);

	if (descriptor < 0)
		return error_set(&lun->error, -EINVAL, "cannot open %s as a disk", lun->path);
	close(descriptor);
	plugin_log("%s: still starting; its commands wait until %s is ready", lun->label,
		   lun->shared->path);
	return 0;
}

struct lun *lun_open(struct scsi_lu *unit, const char *path, const struct lun_options *options,
		     struct error *error)
{
	struct shared_cache *shared = shared_cache_acquire(options->cache, error);
	struct lun *lun = shared ? create(unit, path, options) : NULL;

	if (!lun) {
		if (shared) {
			error_set(error, 0, "out of memory");
			shared_cache_release(shared);
		}
		return NULL;
	}
	join(lun, shared);
	shared_cache_settle(shared, has_started, lun);
	if (lun->state == LUN_READY || (lun->state < LUN_READY && !measure_disk(lun)))
		return lun;
	/* A refusal is in the log already. */
	error_set(error, 0, "%s", lun->state < LUN_READY ? lun->error.message : "");
	lun_close(lun);
	shared_cache_settle(shared, shared_cache_is_quiet, shared);
	return NULL;
}

void lun_close(struct lun *lun)
{
	struct shared_cache *shared = lun->shared;

	lun->unit = NULL;
	if (lun->state == LUN_STOPPED) {
		destroy(lun);
		return;
	}
	if (lun->state < LUN_DRAINING)
		lun->state = LUN_DRAINING;
	lun_attend(lun);
	shared_cache_settle(shared, shared_cache_is_quiet, shared);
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
	if (!lun->has_served) {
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
