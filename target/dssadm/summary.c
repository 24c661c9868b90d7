#include "target/dssadm/summary.h"

#include "target/dssadm/fields.h"

/* One object of the report, now and at the start of the interval. */
struct view {
	const json_t *now, *before;
	double seconds; /* 0 for totals */
};

struct usage {
	uint64_t reads, writes, hits, misses, bypasses, reallocations, evictions, cached, dirty;
};

static struct view enter(struct view view, const char *key)
{
	return (struct view){ json_object_get(view.now, key), json_object_get(view.before, key),
			      view.seconds };
}

static struct view enter_lun(struct view cache, const json_t *lun)
{
	return (struct view){ lun, field_lun(cache.before, field_text(lun, "path")),
			      cache.seconds };
}

/* Counters start again when tgtd does. */
static uint64_t growth(struct view view, const char *key)
{
	uint64_t now = field_number(view.now, key);
	uint64_t before = field_number(view.before, key);

	return now >= before ? now - before : now;
}

static uint64_t scaled(struct view view, uint64_t amount)
{
	return view.seconds > 0 ? (uint64_t)((double)amount / view.seconds) : amount;
}

static struct units_text percent(uint64_t part, uint64_t whole)
{
	struct units_text result = { "-" };

	if (whole)
		snprintf(result.text, sizeof(result.text), "%.1f%%",
			 100.0 * (double)part / (double)whole);
	return result;
}

static void add_usage(struct usage *usage, struct view io_class)
{
	usage->reads += growth(io_class, "read_requests");
	usage->writes += growth(io_class, "write_requests");
	usage->hits += growth(io_class, "read_hits");
	usage->misses += growth(io_class, "read_misses");
	usage->bypasses += growth(io_class, "bypasses");
	usage->reallocations += growth(io_class, "reallocations");
	usage->evictions += growth(io_class, "evictions");
	usage->cached += field_number(io_class.now, "cached_blocks");
	usage->dirty += field_number(io_class.now, "dirty_blocks");
}

static void print_usage_heading(FILE *out, const char *name)
{
	fprintf(out, "\n%-12s %10s %10s %8s %11s %11s %10s %10s %10s\n", name, "CACHED", "DIRTY",
		"READ HIT", "READS", "WRITES", "BYPASSED", "MOVED", "EVICTED");
}

static void print_usage(FILE *out, const char *name, const struct usage *usage, struct view view)
{
	fprintf(out, "%-12s %10s %10s %8s %11s %11s %10s %10s %10s\n", name,
		units_size(usage->cached * CACHE_BLOCK_SIZE).text,
		units_size(usage->dirty * CACHE_BLOCK_SIZE).text,
		percent(usage->hits, usage->hits + usage->misses).text,
		units_count(scaled(view, usage->reads)).text,
		units_count(scaled(view, usage->writes)).text,
		units_size(scaled(view, usage->bypasses * CACHE_BLOCK_SIZE)).text,
		units_size(scaled(view, usage->reallocations * CACHE_BLOCK_SIZE)).text,
		units_size(scaled(view, usage->evictions * CACHE_BLOCK_SIZE)).text);
}

static void print_classes(FILE *out, struct view classes)
{
	bool first = true;
	const char *name;
	json_t *counters;

	json_object_foreach((json_t *)classes.now, name, counters) {
		struct usage usage = { 0 };

		if (!field_number(counters, "read_requests") &&
		    !field_number(counters, "write_requests") &&
		    !field_number(counters, "cached_blocks"))
			continue;
		if (first)
			print_usage_heading(out, "CLASS");
		first = false;
		add_usage(&usage, enter(classes, name));
		print_usage(out, name, &usage, classes);
	}
}

static struct units_text disk_name(const json_t *lun)
{
	struct units_text name;

	snprintf(name.text, sizeof(name.text), "disk %u",
		 (unsigned int)field_number(lun, "number"));
	return name;
}

static void print_lun(FILE *out, struct view lun)
{
	struct view classes = enter(lun, "classes");
	struct usage usage = { 0 };
	const char *name;
	json_t *counters;

	json_object_foreach((json_t *)classes.now, name, counters)
		add_usage(&usage, enter(classes, name));
	print_usage(out, disk_name(lun.now).text, &usage, lun);
}

static struct units_text mean_latency(struct view transfers)
{
	uint64_t requests = growth(transfers, "requests");

	return requests ? units_duration(growth(transfers, "total_ns") / requests)
			: (struct units_text){ "-" };
}

static void print_device(FILE *out, const char *name, struct view device)
{
	static const char *const kinds[] = { "read", "write", "flush", "zero" };
	uint64_t errors = 0;

	fprintf(out, "%-12s", name);
	for (int i = 0; i < 2; i++) {
		struct view transfers = enter(device, kinds[i]);

		fprintf(out, " %11s %10s %9s",
			units_count(scaled(device, growth(transfers, "requests"))).text,
			units_size(scaled(device, growth(transfers, "bytes"))).text,
			mean_latency(transfers).text);
	}
	for (int i = 0; i < 4; i++)
		errors += field_number(json_object_get(device.now, kinds[i]), "errors");
	fprintf(out, " %8s %6u %6s\n",
		units_count(scaled(device, growth(enter(device, "flush"), "requests"))).text,
		(unsigned int)field_number(device.now, "in_flight"), units_count(errors).text);
}

static void print_member_devices(FILE *out, struct view cache)
{
	json_t *member;
	size_t index;

	json_array_foreach(field_members(cache.now), index, member) {
		struct view view = { member, json_array_get(field_members(cache.before), index),
				     cache.seconds };

		print_device(out, index ? " member 2" : " member 1", enter(view, "device"));
	}
}

static void print_devices(FILE *out, struct view cache)
{
	json_t *lun;
	size_t index;

	fprintf(out, "\n%-12s %11s %10s %9s %11s %10s %9s %8s %6s %6s\n", "DEVICE", "READS", "READ",
		"LATENCY", "WRITES", "WRITTEN", "LATENCY", "FLUSHES", "QUEUE", "ERRORS");
	print_device(out, "SSD", enter(cache, "ssd"));
	if (field_is_mirrored(cache.now))
		print_member_devices(out, cache);
	json_array_foreach(json_object_get(cache.now, "luns"), index, lun)
		print_device(out, disk_name(lun).text, enter(enter_lun(cache, lun), "disk"));
}

void summary_print_members(FILE *out, const json_t *stats)
{
	const json_t *mirror = json_object_get(stats, "mirror");
	json_t *member;
	size_t index;

	json_array_foreach(field_members(stats), index, member) {
		const char *path = field_text(member, "path");

		fprintf(out, "member %zu: %s, %s", index + 1, *path ? path : "unknown",
			field_text(member, "state"));
		if (!strcmp(field_text(member, "state"), "rebuilding"))
			fprintf(out, " (%s)",
				percent(field_number(mirror, "rebuilt_blocks"),
					field_number(mirror, "rebuild_blocks"))
					.text);
		fputc('\n', out);
	}
	if (field_flag(mirror, "degraded"))
		fprintf(out,
			"! The mirror is degraded: %s of dirty data has one copy, and writes %s. See 'dssadm mirror --help'.\n",
			field_blocks(stats, "dirty_blocks").text,
			field_flag(mirror, "writes_through") ? "go through" : "add to it");
}

static void print_warnings(FILE *out, const json_t *stats)
{
	json_t *lun;
	size_t index;

	json_array_foreach(json_object_get(stats, "refused_luns"), index, lun)
		fprintf(out, "! %s is refused: %s\n", field_text(lun, "label"),
			field_text(lun, "reason"));
	if (*field_text(stats, "open_error"))
		fprintf(out, "! The SSD cannot be opened: %s. See 'dssadm replace --help'.\n",
			field_text(stats, "open_error"));
	else if (field_flag(stats, "taken_over"))
		fputs("! Another server has taken over this cache. Delete its LUNs here.\n", out);
	else if (field_flag(stats, "fenced"))
		fputs("! The shared SSD has failed, and nothing is served. Move the LUNs to the other server; or keep that off, and set shared=off.\n",
		      out);
	else if (field_flag(stats, "failed"))
		fputs("! The SSD has failed. Replace it: see 'dssadm replace --help'.\n", out);
	if (field_flag(json_object_get(stats, "ssd"), "hung"))
		fputs("! The SSD is hung: it does not answer. See to it.\n", out);
	if (field_flag(stats, "write_limit_reached"))
		fputs("! Nothing more is cached for now: ssd_writes_per_day is used up.\n", out);
	if (field_flag(stats, "lacks_space"))
		fputs("! Nothing more is cached until the cache file's file system has room for all of it.\n",
		      out);
	json_array_foreach(json_object_get(stats, "luns"), index, lun) {
		const char *path = field_text(lun, "path");

		if (!strcmp(field_text(lun, "state"), "frozen") && !field_flag(stats, "fenced"))
			fprintf(out,
				"! %s is frozen: %s of its data is on the failed SSD alone. See 'dssadm detach --help'.\n",
				path, field_blocks(lun, "dirty_blocks").text);
		if (field_flag(json_object_get(lun, "disk"), "hung"))
			fprintf(out, "! %s is hung: it does not answer. See to the disk.\n", path);
		if (field_number(lun, "doubtful_bytes"))
			fprintf(out,
				"! %s failed a flush and may have lost %s of writes. 'dssadm check' lists them.\n",
				path, units_size(field_number(lun, "doubtful_bytes")).text);
		if (*field_text(lun, "disk_error"))
			fprintf(out, "! Dirty data cannot be written to %s: %s. It stays cached.\n",
				path, field_text(lun, "disk_error"));
		if (field_flag(lun, "read_only"))
			fprintf(out, "! %s is read-only, so its LUN takes no writes.\n", path);
		if (field_number(lun, "missing_bytes"))
			fprintf(out, "! %s has shrunk by %s. Restore its size.\n", path,
				units_size(field_number(lun, "missing_bytes")).text);
		if (field_number(lun, "lost_blocks"))
			fprintf(out,
				"! %s has lost sectors in %s blocks. 'dssadm check' lists them.\n",
				path, units_count(field_number(lun, "lost_blocks")).text);
	}
}

static void print_heading(FILE *out, const json_t *stats)
{
	const json_t *settings = json_object_get(stats, "settings");
	uint64_t capacity = field_number(stats, "capacity_blocks");
	json_t *lun;
	size_t index;

	fprintf(out, "%s: %s, policy %s, %s\n", field_text(stats, "path"),
		field_flag(stats, "online") ? "served" : "not served",
		field_text(settings, "policy"), field_text(settings, "mode"));
	fprintf(out, "capacity %s, cached %s (%s), dirty %s (%s), in RAM %s\n",
		field_blocks(stats, "capacity_blocks").text,
		field_blocks(stats, "cached_blocks").text,
		percent(field_number(stats, "cached_blocks"), capacity).text,
		field_blocks(stats, "dirty_blocks").text,
		percent(field_number(stats, "dirty_blocks"), capacity).text,
		field_blocks(stats, "ram_blocks").text);
	json_array_foreach(json_object_get(stats, "luns"), index, lun)
		fprintf(out, "%s: %s, %s, %s%s%s\n", disk_name(lun).text, field_text(lun, "path"),
			units_size(field_number(lun, "size")).text, field_text(lun, "state"),
			*field_text(lun, "label") ? ", as " : "", field_text(lun, "label"));
	json_array_foreach(json_object_get(stats, "luns"), index, lun)
		if (field_number(lun, "unverified_blocks"))
			fprintf(out, "%s: %s of clean data is still to be compared with the disk\n",
				disk_name(lun).text, field_blocks(lun, "unverified_blocks").text);
	if (field_is_mirrored(stats))
		summary_print_members(out, stats);
	print_warnings(out, stats);
}

void summary_print(FILE *out, const json_t *now, const json_t *before, double seconds)
{
	struct view cache = { now, before, before ? seconds : 0 };
	json_t *lun;
	size_t index;

	print_heading(out, now);
	if (before)
		fputs("Requests and traffic are per second.\n", out);
	print_classes(out, enter(cache, "classes"));
	json_array_foreach(json_object_get(now, "luns"), index, lun) {
		if (!index)
			print_usage_heading(out, "LUN");
		print_lun(out, enter_lun(cache, lun));
	}
	if (field_flag(now, "online"))
		print_devices(out, cache);
}
