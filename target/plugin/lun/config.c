#include "target/plugin/lun/config.h"

#include "target/admin/note.h"

static void merge_settings(struct lun *lun)
{
	lun_settings_init(&lun->settings);
	lun_settings_apply(&lun->settings, json_object_get(lun->note, "settings"));
	lun_settings_apply(&lun->settings, lun->fixed_settings);
}

bool lun_config_init(struct lun *lun, json_t *fixed_settings)
{
	lun->fixed_settings = json_incref(fixed_settings);
	merge_settings(lun);
	resolver_init(&lun->resolver, 1U << lun->unit->blk_shift);
	lun->resolver.ranges = range_table_create();
	return lun->resolver.ranges != NULL;
}

void lun_config_release(struct lun *lun)
{
	if (lun->resolver.ranges)
		range_table_destroy(lun->resolver.ranges);
	json_decref(lun->fixed_settings);
	json_decref(lun->note);
}

static void refresh_note(struct lun *lun)
{
	json_t *stored = note_load(lun->shared->cache, lun->volume);
	struct error error;

	if (stored) {
		json_decref(lun->note);
		lun->note = stored;
	} else if (lun->note && note_store(lun->shared->cache, lun->volume, lun->note, &error)) {
		plugin_log("%s: %s", lun->label, error.message);
	}
}

void lun_refresh(struct lun *lun)
{
	bool had_duration_limits = lun->settings.duration_limits;
	bool seen = lun->has_served || refusal_is_active(&lun->refusal); /* by initiators */

	refresh_note(lun);
	merge_settings(lun);
	volume_set_share(lun->volume, &lun->settings.share);
	lun->resolver.default_class = lun->settings.default_class;
	lun->resolver.duration_limits = lun->settings.duration_limits;
	lun->resolver.detect = lun->settings.detect;
	lun->resolver.known_classes =
		policy_settings_known_classes(&cache_get_settings(lun->shared->cache)->policy);
	if (seen && had_duration_limits != lun->settings.duration_limits)
		unit_notify(lun->unit, ASC_INQUIRY_DATA_HAS_CHANGED);
	unit_set_size(lun->unit, volume_size(lun->volume),
		      seen || (!lun->unit->size && !unit_is_new(lun->unit)));
}

bool lun_save_note(struct lun *lun, const char *key, json_t *value, struct cache_job *save)
{
	if (note_update(lun->shared->cache, lun->volume, key, value, NULL))
		return false;
	lun_refresh(lun);
	cache_start_job(lun->shared->cache, save);
	shared_cache_wake(lun->shared);
	return true;
}

int lun_apply_ranges(struct lun *lun, const struct range_command *command)
{
	struct resolver *resolver = &lun->resolver;
	uint64_t now = clock_monotonic_ns();
	int result = range_table_apply(resolver->ranges, command, unit_sectors(lun->unit), now);

	log_watch_count(&resolver->logs, range_table_log_owners(resolver->ranges, now));
	return result;
}

static unsigned int stored_logs(const struct lun *lun)
{
	return json_integer_value(json_object_get(lun->note, "logs"));
}

bool lun_save_logs(struct lun *lun, struct cache_job *save)
{
	unsigned int expected = lun->resolver.logs.expected;

	return expected != stored_logs(lun) &&
	       lun_save_note(lun, "logs", json_integer(expected), save);
}

void lun_restore_ranges(struct lun *lun)
{
	struct range *ranges = calloc(RANGE_MAX_PERMANENT, sizeof(*ranges));
	struct range_command command = { .action = RANGE_REPLACE, .ranges = ranges };
	unsigned int shift = lun->unit->blk_shift;
	json_t *entry;
	size_t index;

	json_array_foreach(json_object_get(lun->note, "ranges"), index, entry) {
		json_int_t offset, length;
		int io_class, flags;

		if (!ranges || command.count == RANGE_MAX_PERMANENT ||
		    json_unpack(entry, "[IIii]", &offset, &length, &io_class, &flags) ||
		    !((uint64_t)length >> shift))
			continue;
		ranges[command.count++] =
			(struct range){ (uint64_t)offset >> shift, (uint64_t)length >> shift,
					io_class, flags };
	}
	if (!ranges || lun_apply_ranges(lun, &command))
		plugin_log("%s: cannot restore its permanent ranges; set them again", lun->label);
	free(ranges);
	log_watch_count(&lun->resolver.logs, stored_logs(lun));
}

static json_t *describe_permanent(const struct lun *lun)
{
	unsigned int shift = lun->unit->blk_shift;
	size_t count;
	const struct range *ranges = range_table_permanent(lun->resolver.ranges, &count);
	json_t *list = json_array();

	for (size_t i = 0; i < count; i++)
		json_array_append_new(list, json_pack("[IIii]", (json_int_t)ranges[i].lba << shift,
						      (json_int_t)ranges[i].blocks << shift,
						      ranges[i].io_class, ranges[i].flags));
	return list;
}

bool lun_save_ranges(struct lun *lun, struct cache_job *save)
{
	if (lun_save_note(lun, "ranges", describe_permanent(lun), save))
		return true;
	lun_restore_ranges(lun);
	return false;
}
