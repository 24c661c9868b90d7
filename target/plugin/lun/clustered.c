#include "target/plugin/lun/clustered.h"

static bool is_unfit(const struct lun *lun)
{
	const struct cache_settings *settings = cache_get_settings(lun->shared->cache);

	return lun->clustered && !lun->has_served && !shared_cache_stands_in(lun->shared) &&
	       !settings->shared && (!settings->write_through || settings->trust_clean);
}

int clustered_check(struct lun *lun)
{
	if (!is_unfit(lun) || cache_find_volume(lun->shared->cache, lun->path))
		return 0;
	return error_set(
		&lun->error, -EINVAL,
		"%s is not set up for Pacemaker; 'dssadm set' it to shared=on if every server reaches it, or to mode=writethrough verify=on if each has its own",
		lun->shared->path);
}

void clustered_adapt(struct lun *lun)
{
	struct cache_settings settings = *cache_get_settings(lun->shared->cache);

	if (!is_unfit(lun))
		return;
	/* Attaching stores it. */
	settings.shared = true;
	cache_configure(lun->shared->cache, &settings, NULL);
	plugin_log(
		"%s: Pacemaker starts it, so %s now has shared=on; if each server has its own SSD, set shared=off mode=writethrough verify=on before it moves",
		lun->label, lun->shared->path);
}
