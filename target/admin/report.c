/* A cache's state and counters as JSON. The field names are public: see doc/monitoring.md. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "classifier/class.h"
#include "target/admin/lun_settings.h"
#include "target/admin/note.h"
#include "target/admin/steps.h"

/* Bounds tgtd's memory. `lost_bytes` and `lost_runs` still count everything. */
#define LISTED_RUNS 100000

#define PUT_FIELD(object, source, field) put(object, #field, (source)->field)

static void put(json_t *object, const char *key, uint64_t value)
{
	json_object_set_new_nocheck(object, key, json_integer((json_int_t)value));
}

static json_t *describe_class(const struct class_stats *stats)
{
	json_t *object = json_object();

	PUT_FIELD(object, stats, read_requests);
	PUT_FIELD(object, stats, write_requests);
	PUT_FIELD(object, stats, read_hits);
	PUT_FIELD(object, stats, write_hits);
	PUT_FIELD(object, stats, read_misses);
	PUT_FIELD(object, stats, write_misses);
	PUT_FIELD(object, stats, read_allocations);
	PUT_FIELD(object, stats, write_allocations);
	PUT_FIELD(object, stats, bypasses);
	PUT_FIELD(object, stats, reallocations);
	PUT_FIELD(object, stats, evictions);
	PUT_FIELD(object, stats, cached_blocks);
	PUT_FIELD(object, stats, dirty_blocks);
	return object;
}

/* The named classes always, and user-defined ones once they are used. */
static json_t *describe_classes(const struct class_stats *classes)
{
	static const struct class_stats unused;
	json_t *object = json_object();

	for (unsigned int number = 0; number < CACHE_CLASSES; number++)
		if (number <= CLASS_UPDATE ||
		    memcmp(&classes[number], &unused, sizeof(unused)) != 0)
			json_object_set_new(object, class_name(number),
					    describe_class(&classes[number]));
	return object;
}

static json_t *describe_transfers(const struct transfer_stats *stats)
{
	json_t *object = json_object();
	json_t *latency = json_array();

	PUT_FIELD(object, stats, requests);
	PUT_FIELD(object, stats, bytes);
	PUT_FIELD(object, stats, errors);
	PUT_FIELD(object, stats, total_ns);
	for (int i = 0; i < CACHE_LATENCY_BUCKETS; i++)
		json_array_append_new(latency, json_integer((json_int_t)stats->latency[i]));
	json_object_set_new(object, "latency", latency);
	return object;
}

static json_t *describe_device(const struct device_stats *stats)
{
	return json_pack("{s:o, s:o, s:o, s:o, s:i, s:b}", "read", describe_transfers(&stats->read),
			 "write", describe_transfers(&stats->write), "flush",
			 describe_transfers(&stats->flush), "zero",
			 describe_transfers(&stats->zero), "in_flight", (int)stats->in_flight,
			 "hung", stats->hung);
}

static json_t *describe_queue(const struct queue_stats *stats)
{
	json_t *object = json_object();

	PUT_FIELD(object, stats, waiting);
	PUT_FIELD(object, stats, depth);
	PUT_FIELD(object, stats, luns);
	PUT_FIELD(object, stats, delayed_requests);
	PUT_FIELD(object, stats, wait_ns);
	PUT_FIELD(object, stats, limited_requests);
	return object;
}

static json_t *describe_stored_settings(const struct cache *cache, const struct volume *volume)
{
	json_t *note = note_load(cache, volume);
	struct lun_settings settings;

	lun_settings_init(&settings);
	lun_settings_apply(&settings, json_object_get(note, "settings"));
	json_decref(note);
	return lun_settings_describe(&settings);
}

static json_t *describe_volume(struct admin_context *admin, const struct volume *volume)
{
	static const char *const states[] = {
		[VOLUME_ABSENT] = "absent", [VOLUME_STARTING] = "starting",
		[VOLUME_CACHED] = "cached", [VOLUME_UNCACHED] = "uncached",
		[VOLUME_FROZEN] = "frozen", [VOLUME_REFUSED] = "refused",
	};
	struct volume_stats stats;
	json_t *object = json_object();

	volume_get_stats(volume, &stats);
	PUT_FIELD(object, &stats, number);
	json_object_set_new(object, "path", admin_string(stats.path));
	json_object_set_new(object, "label", admin_string(stats.label));
	json_object_set_new(object, "identity", admin_string(stats.identity));
	json_object_set_new(object, "state", json_string(states[stats.state]));
	json_object_set_new(object, "disk_error",
			    stats.disk_error ? admin_string(strerror(abs(stats.disk_error)))
					     : json_null());
	PUT_FIELD(object, &stats, size);
	PUT_FIELD(object, &stats, cached_blocks);
	PUT_FIELD(object, &stats, dirty_blocks);
	PUT_FIELD(object, &stats, lost_blocks);
	PUT_FIELD(object, &stats, unwritable_blocks);
	PUT_FIELD(object, &stats, doubtful_bytes);
	PUT_FIELD(object, &stats, cleaned_blocks);
	PUT_FIELD(object, &stats, unverified_blocks);
	PUT_FIELD(object, &stats, stale_blocks);
	PUT_FIELD(object, &stats, seek_ns);
	PUT_FIELD(object, &stats, bytes_per_second);
	PUT_FIELD(object, &stats, missing_bytes);
	json_object_set_new(object, "read_only", json_boolean(stats.read_only));
	json_object_set_new(object, "settings", describe_stored_settings(admin->cache, volume));
	json_object_set_new(object, "classes", describe_classes(stats.classes));
	json_object_set_new(object, "disk", describe_device(&stats.disk));
	json_object_set_new(object, "queue", describe_queue(&stats.queue));
	if (admin->describe)
		admin->describe(admin, volume, object);
	return object;
}

static void add_setting(void *object, const char *key, const char *value)
{
	json_object_set_new(object, key, admin_string(value));
}

static json_t *describe_uuid(const uint8_t *uuid)
{
	char text[40];
	int length = 0;

	for (int i = 0; i < 16; i++)
		length += snprintf(text + length, sizeof(text) - length, "%s%02x",
				   i >= 4 && i <= 10 && i % 2 == 0 ? "-" : "", uuid[i]);
	return json_string(text);
}

static json_t *describe_member(const struct member_stats *stats)
{
	static const char *const states[] = {
		[HEALTH_CURRENT] = "current", [HEALTH_REBUILDING] = "rebuilding",
		[HEALTH_FAILED] = "failed",   [HEALTH_MISSING] = "missing",
		[HEALTH_STALE] = "stale",
	};
	json_t *object =
		json_pack("{s:o, s:s, s:o}", "path", admin_string(stats->path), "state",
			  states[stats->health], "device", describe_device(&stats->device));

	PUT_FIELD(object, stats, mended_blocks);
	return object;
}

static json_t *describe_mirror(const struct mirror_stats *stats)
{
	json_t *members = json_array();
	json_t *object = json_pack("{s:b, s:b}", "degraded", stats->degraded, "writes_through",
				   stats->writes_through);

	PUT_FIELD(object, stats, mended_blocks);
	PUT_FIELD(object, stats, expulsions);
	PUT_FIELD(object, stats, rebuild_blocks);
	PUT_FIELD(object, stats, rebuilt_blocks);
	for (unsigned int i = 0; i < stats->member_count; i++)
		json_array_append_new(members, describe_member(&stats->members[i]));
	json_object_set_new(object, "members", members);
	return object;
}

static void put_health(json_t *object, const struct cache_stats *stats)
{
	json_object_set_new(object, "path", admin_string(stats->path));
	json_object_set_new(object, "failed", json_boolean(stats->failed));
	json_object_set_new(object, "fenced", json_boolean(stats->fenced));
	json_object_set_new(object, "taken_over", json_boolean(stats->taken_over));
	json_object_set_new(object, "lacks_space", json_boolean(stats->lacks_space));
	PUT_FIELD(object, stats, cached_blocks);
	PUT_FIELD(object, stats, dirty_blocks);
	PUT_FIELD(object, stats, lost_blocks);
	PUT_FIELD(object, stats, damaged_clean_blocks);
	PUT_FIELD(object, stats, damaged_dirty_blocks);
	PUT_FIELD(object, stats, mended_metadata_blocks);
	PUT_FIELD(object, stats, lost_metadata_blocks);
	PUT_FIELD(object, stats, torn_blocks);
	json_object_set_new(object, "mirror", describe_mirror(&stats->mirror));
}

json_t *report_stats(struct admin_context *admin)
{
	struct cache_stats stats;
	json_t *object = json_object();
	json_t *settings = json_object();
	json_t *luns = json_array();

	cache_get_stats(admin->cache, &stats);
	put_health(object, &stats);
	json_object_set_new(object, "uuid", describe_uuid(stats.uuid));
	json_object_set_new(object, "online", json_boolean(admin->describe));
	PUT_FIELD(object, &stats, format_version);
	PUT_FIELD(object, &stats, size);
	PUT_FIELD(object, &stats, capacity_blocks);
	PUT_FIELD(object, &stats, metadata_bytes);
	PUT_FIELD(object, &stats, memory_bytes);
	PUT_FIELD(object, &stats, ram_blocks);
	PUT_FIELD(object, &stats, ram_hits);
	PUT_FIELD(object, &stats, cleaned_blocks);
	PUT_FIELD(object, &stats, throttled_writes);
	PUT_FIELD(object, &stats, discarded_blocks);
	PUT_FIELD(object, &stats, read_around_blocks);
	json_object_set_new(object, "write_limit_reached", json_boolean(stats.write_limit_reached));
	PUT_FIELD(object, &stats, load_ns);
	cache_settings_each(cache_get_settings(admin->cache), add_setting, settings);
	json_object_set_new(object, "settings", settings);
	json_object_set_new(object, "classes", describe_classes(stats.classes));
	json_object_set_new(object, "ssd", describe_device(&stats.ssd));
	for (unsigned int number = 0; number < CACHE_MAX_VOLUMES; number++) {
		const struct volume *volume = cache_volume(admin->cache, number);

		if (volume)
			json_array_append_new(luns, describe_volume(admin, volume));
	}
	json_object_set_new(object, "luns", luns);
	return object;
}

struct losses {
	json_t *list;
	uint64_t runs, bytes;
};

static void add_loss(void *context, const struct volume *volume, uint64_t offset, uint64_t length)
{
	struct losses *losses = context;
	struct volume_stats stats;

	losses->bytes += length;
	if (losses->runs++ >= LISTED_RUNS)
		return;
	volume_get_stats(volume, &stats);
	json_array_append_new(losses->list,
			      json_pack("{s:o, s:I, s:I}", "disk", admin_string(stats.path),
					"offset", (json_int_t)offset, "length",
					(json_int_t)length));
}

json_t *report_check(const struct cache *cache)
{
	struct losses losses = { .list = json_array() };
	struct cache_stats stats;
	json_t *object = json_object();

	cache_get_stats(cache, &stats);
	put_health(object, &stats);
	cache_list_lost(cache, add_loss, &losses);
	put(object, "lost_runs", losses.runs);
	put(object, "lost_bytes", losses.bytes);
	json_object_set_new(object, "lost", losses.list);
	return object;
}
