#include "target/dssadm/prometheus.h"

#include "common/clock.h"
#include "common/macros.h"
#include "common/metrics.h"
#include "target/dssadm/fields.h"

#define MAX_LABELS 3

struct family {
	const char *name, *field;
	uint64_t scale; /* from the field's unit to the metric's */
	const char *help;
};

/* Where in the reports a sample comes from. */
struct metric_sample {
	FILE *out;
	const struct family *family;
	const char *labels[2 * MAX_LABELS + 1];
};

typedef void sample_writer(struct metric_sample *sample, const json_t *object);

#define BLOCKS CACHE_BLOCK_SIZE

static const struct family cache_families[] = {
	{ "dss_cache_online", "online", 1, "1 if a tgtd serves the cache." },
	{ "dss_cache_failed", "failed", 1, "1 if the SSD has failed." },
	{ "dss_cache_lacks_space", "lacks_space", 1,
	  "1 if a sparse cache file cannot get its space." },
	{ "dss_cache_capacity_bytes", "capacity_blocks", BLOCKS, "Room for cached data." },
	{ "dss_cache_cached_bytes", "cached_blocks", BLOCKS, "Data in the cache." },
	{ "dss_cache_dirty_bytes", "dirty_blocks", BLOCKS, "Data that is not on its disk yet." },
	{ "dss_cache_memory_bytes", "memory_bytes", 1, "RAM for the map and the policy." },
	{ "dss_cache_ram_bytes", "ram_blocks", BLOCKS, "Cached data with a copy in RAM." },
	{ "dss_cache_ram_hit_bytes_total", "ram_hits", BLOCKS, "Read hits served from RAM." },
	{ "dss_cache_throttled_writes_total", "throttled_writes", 1,
	  "Writes slowed because cleaning was behind." },
	{ "dss_cache_discarded_bytes_total", "discarded_blocks", BLOCKS,
	  "Free space discarded on the SSD." },
	{ "dss_cache_damaged_clean_blocks_total", "damaged_clean_blocks", 1,
	  "Damaged blocks that their disk could supply again." },
	{ "dss_cache_damaged_dirty_blocks_total", "damaged_dirty_blocks", 1,
	  "Damaged blocks that had no other copy." },
};

static const struct family mirror_families[] = {
	{ "dss_mirror_degraded", "degraded", 1, "1 if the mirror has lost a member." },
	{ "dss_mirror_mended_blocks_total", "mended_blocks", 1,
	  "Damaged blocks that were rewritten from the other member." },
	{ "dss_mirror_expulsions_total", "expulsions", 1, "Members taken out of service." },
	{ "dss_mirror_rebuild_bytes", "rebuild_blocks", BLOCKS,
	  "Size of the copy to a new member that is under way." },
	{ "dss_mirror_rebuilt_bytes", "rebuilt_blocks", BLOCKS, "How far that copy has come." },
};

static const struct family member_family = { "dss_mirror_member_state", "state", 1,
					     "1 for the state that a member is in." };

static const struct family lun_families[] = {
	{ "dss_lun_size_bytes", "size", 1, "Size of the disk." },
	{ "dss_lun_cached_bytes", "cached_blocks", BLOCKS, "The disk's data in the cache." },
	{ "dss_lun_dirty_bytes", "dirty_blocks", BLOCKS, "Data that is not on the disk yet." },
	{ "dss_lun_cleaned_bytes_total", "cleaned_blocks", BLOCKS, "Dirty data written back." },
	{ "dss_lun_unverified_bytes", "unverified_blocks", BLOCKS,
	  "Clean data that has still to be compared with the disk." },
	{ "dss_lun_stale_bytes_total", "stale_blocks", BLOCKS,
	  "Clean data that was dropped because it differed from the disk." },
	{ "dss_lun_read_only", "read_only", 1, "1 if the disk was found to be read-only." },
	{ "dss_lun_missing_bytes", "missing_bytes", 1, "What the disk has shrunk by." },
	{ "dss_lun_lost_blocks", "lost_blocks", 1, "Blocks of 4 KiB with lost sectors." },
	{ "dss_lun_unwritable_blocks", "unwritable_blocks", 1,
	  "Dirty blocks that the disk refuses." },
	{ "dss_lun_doubtful_bytes", "doubtful_bytes", 1,
	  "Writes that a failed flush may have lost." },
	{ "dss_lun_disk_failing", "disk_error", 1, "1 if dirty data cannot be written back." },
};

static const struct family disk_queue_families[] = {
	{ "dss_lun_queue_waiting_requests", "waiting", 1, "Requests that wait for the disk." },
	{ "dss_lun_queue_depth", "depth", 1,
	  "Bulk requests that the disk gets at once; 0 for any number." },
	{ "dss_lun_queue_delayed_requests_total", "delayed_requests", 1,
	  "Requests that had to wait for the disk." },
	{ "dss_lun_queue_limited_requests_total", "limited_requests", 1,
	  "Requests that found the LUN over a limit." },
};

static const struct family state_family = { "dss_lun_state", "state", 1,
					    "1 for the state that the disk is in." };

static const struct family refusal_family = { "dss_lun_refused", "reason", 1,
					      "1 for a LUN that tgtd has and may not serve." };

static const struct family class_families[] = {
	{ "dss_class_read_requests_total", "read_requests", 1, "Reads." },
	{ "dss_class_write_requests_total", "write_requests", 1, "Writes." },
	{ "dss_class_read_hit_bytes_total", "read_hits", BLOCKS, "Reads of cached blocks." },
	{ "dss_class_read_miss_bytes_total", "read_misses", BLOCKS, "Reads of other blocks." },
	{ "dss_class_write_hit_bytes_total", "write_hits", BLOCKS, "Writes to cached blocks." },
	{ "dss_class_write_miss_bytes_total", "write_misses", BLOCKS, "Writes to other blocks." },
	{ "dss_class_bypassed_bytes_total", "bypasses", BLOCKS, "Misses that were not cached." },
	{ "dss_class_reallocated_bytes_total", "reallocations", BLOCKS,
	  "Blocks that changed class." },
	{ "dss_class_evicted_bytes_total", "evictions", BLOCKS, "Blocks pushed out of the cache." },
	{ "dss_class_cached_bytes", "cached_blocks", BLOCKS, "Data in the cache." },
	{ "dss_class_dirty_bytes", "dirty_blocks", BLOCKS, "Data that is not on its disk yet." },
};

static const struct family device_families[] = {
	{ "dss_device_bytes_total", "bytes", 1, "Data moved to or from a device." },
	{ "dss_device_errors_total", "errors", 1, "Requests that a device failed." },
};

static const struct family queue_family = { "dss_device_requests_in_flight", "in_flight", 1,
					    "Requests that a device has not answered yet." };

static const struct family hung_family = { "dss_device_hung", "hung", 1,
					   "1 if a device has stopped answering." };

static const struct family latency_family = { "dss_device_latency_seconds", "latency", 1,
					      "How long a device takes over a request." };

static void label(struct metric_sample *sample, size_t index, const char *name, const char *value)
{
	sample->labels[2 * index] = name;
	sample->labels[2 * index + 1] = value;
	sample->labels[2 * index + 2] = NULL;
}

static void write_value(struct metric_sample *sample, const json_t *object)
{
	const json_t *value = json_object_get(object, sample->family->field);
	uint64_t number = json_is_integer(value) ? (uint64_t)json_integer_value(value)
						 : json_is_true(value) || json_is_string(value);

	metrics_integer(sample->out, sample->family->name, sample->labels,
			number * sample->family->scale);
}

static void write_histogram(struct metric_sample *sample, const json_t *transfers)
{
	double bounds[CACHE_LATENCY_BUCKETS];
	uint64_t counts[CACHE_LATENCY_BUCKETS];

	for (int i = 0; i < CACHE_LATENCY_BUCKETS; i++) {
		bounds[i] = (double)(1U << i) / 1e6;
		counts[i] = json_integer_value(
			json_array_get(json_object_get(transfers, "latency"), i));
	}
	metrics_histogram(sample->out, sample->family->name, sample->labels, bounds, counts,
			  CACHE_LATENCY_BUCKETS,
			  (double)field_number(transfers, "total_ns") / (double)NS_PER_SECOND);
}

static void write_mirror(struct metric_sample *sample, const json_t *cache)
{
	write_value(sample, json_object_get(cache, "mirror"));
}

static void write_members(struct metric_sample *sample, const json_t *cache)
{
	json_t *member;
	size_t index;

	if (!field_is_mirrored(cache))
		return;
	json_array_foreach(field_members(cache), index, member) {
		label(sample, 1, "member", field_text(member, "path"));
		label(sample, 2, "state", field_text(member, "state"));
		write_value(sample, member);
	}
}

static void write_luns(struct metric_sample *sample, const json_t *cache)
{
	json_t *lun;
	size_t index;

	json_array_foreach(json_object_get(cache, "luns"), index, lun) {
		label(sample, 1, "disk", field_text(lun, "path"));
		if (sample->family == &state_family)
			label(sample, 2, "state", field_text(lun, "state"));
		write_value(sample, lun);
	}
}

static void write_disk_queues(struct metric_sample *sample, const json_t *cache)
{
	json_t *lun;
	size_t index;

	json_array_foreach(json_object_get(cache, "luns"), index, lun) {
		label(sample, 1, "disk", field_text(lun, "path"));
		write_value(sample, json_object_get(lun, "queue"));
	}
}

static void write_classes(struct metric_sample *sample, const json_t *cache)
{
	json_t *lun, *counters;
	const char *name;
	size_t index;

	json_array_foreach(json_object_get(cache, "luns"), index, lun) {
		label(sample, 1, "disk", field_text(lun, "path"));
		json_object_foreach(json_object_get(lun, "classes"), name, counters) {
			label(sample, 2, "class", name);
			write_value(sample, counters);
		}
	}
}

static void write_refusal(struct metric_sample *sample, const json_t *lun)
{
	label(sample, 1, "disk", field_text(lun, "path"));
	label(sample, 2, "lun", field_text(lun, "label"));
	write_value(sample, lun);
}

/* A refused LUN's disk may be among the cache's own too, but is then not being served. */
static void write_refusals(struct metric_sample *sample, const json_t *cache)
{
	json_t *lun;
	size_t index;

	json_array_foreach(json_object_get(cache, "refused_luns"), index, lun)
		write_refusal(sample, lun);
	json_array_foreach(json_object_get(cache, "luns"), index, lun)
		if (json_object_get(lun, "sector_size"))
			write_refusal(sample, lun);
}

static void write_device(struct metric_sample *sample, const json_t *owner, const char *key)
{
	const char *operation;
	json_t *transfers;

	label(sample, 1, "device", field_text(owner, "path"));
	if (sample->family == &queue_family || sample->family == &hung_family) {
		write_value(sample, json_object_get(owner, key));
		return;
	}
	json_object_foreach(json_object_get(owner, key), operation, transfers) {
		if (!json_is_object(transfers))
			continue;
		label(sample, 2, "operation", operation);
		(sample->family == &latency_family ? write_histogram : write_value)(sample,
										    transfers);
	}
}

static void write_devices(struct metric_sample *sample, const json_t *cache)
{
	json_t *lun;
	size_t index;

	write_device(sample, cache, "ssd");
	json_array_foreach(json_object_get(cache, "luns"), index, lun)
		write_device(sample, lun, "disk");
}

static enum metrics_type type_of(const struct family *family)
{
	if (family == &latency_family)
		return METRICS_HISTOGRAM;
	return strstr(family->name, "_total") ? METRICS_COUNTER : METRICS_GAUGE;
}

static void write_families(FILE *out, const json_t *reports, const struct family *families,
			   size_t count, sample_writer *write)
{
	json_t *cache;
	size_t index;

	for (const struct family *family = families; family < families + count; family++) {
		struct metric_sample sample = { .out = out, .family = family };

		metrics_family(out, family->name, type_of(family), family->help);
		json_array_foreach(reports, index, cache) {
			label(&sample, 0, "cache", field_text(cache, "path"));
			write(&sample, cache);
		}
	}
}

void prometheus_print(FILE *out, const json_t *reports)
{
	write_families(out, reports, cache_families, ARRAY_LENGTH(cache_families), write_value);
	write_families(out, reports, mirror_families, ARRAY_LENGTH(mirror_families), write_mirror);
	write_families(out, reports, &member_family, 1, write_members);
	write_families(out, reports, lun_families, ARRAY_LENGTH(lun_families), write_luns);
	write_families(out, reports, &state_family, 1, write_luns);
	write_families(out, reports, disk_queue_families, ARRAY_LENGTH(disk_queue_families),
		       write_disk_queues);
	write_families(out, reports, &refusal_family, 1, write_refusals);
	write_families(out, reports, class_families, ARRAY_LENGTH(class_families), write_classes);
	write_families(out, reports, device_families, ARRAY_LENGTH(device_families), write_devices);
	write_families(out, reports, &queue_family, 1, write_devices);
	write_families(out, reports, &hung_family, 1, write_devices);
	write_families(out, reports, &latency_family, 1, write_devices);
}
