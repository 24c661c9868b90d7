#include "target/plugin/lun/served_cache.h"

#include "target/plugin/lun/config.h"
#include "target/plugin/lun/lifecycle.h"

static struct shared_cache *shared_of(struct admin_context *admin)
{
	return container_of(admin, struct served_cache, admin)->shared;
}

static struct lun *find_lun(struct admin_context *admin, const struct volume *volume)
{
	struct lun *lun;

	list_for_each_entry(lun, &shared_of(admin)->luns,
			    link) if (lun->volume == volume && lun->state == LUN_READY) return lun;
	return NULL;
}

static void wake(struct admin_context *admin)
{
	shared_cache_wake(shared_of(admin));
}

static void describe(struct admin_context *admin, const struct volume *volume, json_t *report)
{
	struct lun *lun = find_lun(admin, volume);
	json_t *sources;
	size_t permanent;

	if (!lun)
		return;
	sources = json_object();
	for (int source = 0; source < CLASS_SOURCES; source++)
		json_object_set_new(sources, class_source_name(source),
				    json_integer((json_int_t)lun->requests_by_source[source]));
	range_table_permanent(lun->resolver.ranges, &permanent);

	size_t leased = range_table_leased_count(lun->resolver.ranges, clock_monotonic_ns());

	json_object_update_new(
		report, json_pack("{s:o, s:o, s:i, s:i, s:i}", "settings",
				  lun_settings_describe(&lun->settings), "class_sources", sources,
				  "ranges", (int)(leased + permanent), "permanent_ranges",
				  (int)permanent, "sector_size", 1 << lun->unit->blk_shift));
}

static json_t *fixed_settings(struct admin_context *admin, const struct volume *volume)
{
	struct lun *lun = find_lun(admin, volume);

	return lun ? lun->fixed_settings : NULL;
}

static void refresh(struct admin_context *admin)
{
	struct lun *lun;

	list_for_each_entry(lun, &shared_of(admin)->luns, link) if (lun->state == LUN_READY)
		lun_refresh(lun);
}

static int open_successor(struct admin_context *admin, const char *path, struct error *error)
{
	struct shared_cache *shared = shared_of(admin);

	if (!shared->successor)
		shared->successor = shared_cache_acquire(path, NULL, error);
	if (!shared->successor)
		return -EINVAL;
	if (shared->successor == shared)
		return error_set(error, -EINVAL, "%s cannot replace itself", path);
	if (shared->successor->state == SHARED_CACHE_LOADING)
		return -EINPROGRESS;
	if (shared->successor->state != SHARED_CACHE_OPEN)
		return error_set(error, -EINVAL, "%s", shared->successor->error.message);
	return 0;
}

static bool is_moving(const struct shared_cache *shared)
{
	const struct lun *lun;

	list_for_each_entry(lun, &shared->luns, link) if (lun->state != LUN_READY) return true;
	list_for_each_entry(lun, &shared->successor->luns,
			    link) if (lun->fallback == shared) return true;
	return false;
}

static int hand_over(struct admin_context *admin, struct error *error)
{
	struct served_cache *served = container_of(admin, struct served_cache, admin);
	struct shared_cache *shared = served->shared;
	struct lun *lun;

	/* Only a detached LUN may go: one that came meanwhile would leave dirty blocks behind. */
	list_for_each_entry(lun, &shared->luns,
			    link) if (!served->handing_over && lun->state == LUN_READY &&
				      volume_get_state(lun->volume) == VOLUME_UNCACHED)
		lun_move(lun, shared->successor);
	served->handing_over = true;
	if (is_moving(shared))
		return -EINPROGRESS;
	if (list_empty(&shared->luns))
		return 0;
	lun = list_first_entry(&shared->luns, struct lun, link);
	return error_set(error, -EBUSY, "%s stays with %s: %s", lun->label, shared->path,
			 *lun->error.message ? lun->error.message : "it was added meanwhile");
}

void served_cache_end_replacement(struct served_cache *served)
{
	shared_cache_drop(&served->shared->successor);
	served->handing_over = false;
}

void served_cache_init(struct served_cache *served, struct shared_cache *shared)
{
	served->shared = shared;
	served->admin = (struct admin_context){
		.cache = shared->cache,
		.wake = wake,
		.describe = describe,
		.fixed_settings = fixed_settings,
		.refresh = refresh,
		.open_successor = open_successor,
		.hand_over = hand_over,
	};
}
