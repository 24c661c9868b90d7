/* dss-hint status: the routes, then what the target has seen. */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "classifier/vendor.h"
#include "common/cli.h"
#include "common/macros.h"
#include "common/units.h"
#include "initiator-tools/cli/arguments.h"
#include "initiator-tools/dss-hint/commands.h"
#include "initiator-tools/hint/probe.h"

#define CACHE_BLOCK 4096

static const char help[] =
	"usage: dss-hint status [OPTION]... DEVICE\n"
	"Sends a few reads by each route, and asks the target whether they arrived in their\n"
	"class. Says why a route does not work, and shows each LUN's paths and counters.\n"
	"DEVICE is a disk, a partition, a volume built on disks, or any path on them.\n"
	"\n" URL_HELP "  --json           report as JSON\n"
	"\n"
	"Example:\n"
	"  dss-hint status /var/lib/postgresql\n";

static json_t *describe_class(const struct vendor_class *class)
{
	const struct {
		const char *name;
		uint64_t value;
	} counters[] = {
		{ "read_requests", class->read_requests },
		{ "write_requests", class->write_requests },
		{ "read_hits", class->read_hits },
		{ "write_hits", class->write_hits },
		{ "read_misses", class->read_misses },
		{ "write_misses", class->write_misses },
		{ "cached_blocks", class->cached_blocks },
		{ "dirty_blocks", class->dirty_blocks },
	};
	json_t *object = json_pack("{s:i}", "priority", class->priority);

	for (size_t i = 0; i < ARRAY_LENGTH(counters); i++)
		json_object_set_new(object, counters[i].name, json_integer(counters[i].value));
	return object;
}

static json_t *describe_target(const struct vendor_page *page)
{
	json_t *classes = json_object(), *sources = json_object();

	for (unsigned int i = 0; i < CLASS_COUNT; i++)
		if (page->classes[i].priority != VENDOR_PRIORITY_UNSET)
			json_object_set_new(classes, class_name(i),
					    describe_class(&page->classes[i]));
	for (unsigned int i = 0; i < CLASS_SOURCES; i++)
		json_object_set_new(sources, class_source_name(i),
				    json_integer(page->requests_by_source[i]));
	return json_pack(
		"{s:s, s:I, s:s, s:I, s:I, s:o, s:o}", "policy", page->policy, "capacity_blocks",
		(json_int_t)page->capacity_blocks, "default_class", class_name(page->default_class),
		"leased_ranges", (json_int_t)page->leased_ranges, "permanent_ranges",
		(json_int_t)page->permanent_ranges, "class_sources", sources, "classes", classes);
}

static json_t *describe_route(const struct probe_result *result)
{
	const struct hint_route *route = &result->route;

	return json_pack("{s:b, s:b, s:s, s:i, s:i}", "works", route->works && !route->partly,
			 "partly", route->partly, "detail", route->why.message, "reads_sent",
			 result->sent, "reads_arrived", result->arrived);
}

static void print_class(unsigned int number, const struct vendor_class *class)
{
	uint64_t blocks = class->read_hits + class->read_misses;
	char hits[16] = "-";

	if (!class->read_requests && !class->write_requests && !class->cached_blocks)
		return;
	if (blocks)
		snprintf(hits, sizeof(hits), "%.1f%%", 100.0 * class->read_hits / blocks);
	printf("%-11s %12s %10s %12s %10s %10s\n", class_name(number),
	       units_count(class->read_requests).text, hits,
	       units_count(class->write_requests).text,
	       units_size(class->cached_blocks * CACHE_BLOCK).text,
	       units_size(class->dirty_blocks * CACHE_BLOCK).text);
}

static void print_target(const struct vendor_page *page)
{
	printf("cache        %s, policy %s\n", units_size(page->capacity_blocks * CACHE_BLOCK).text,
	       page->policy);
	printf("ranges set   %u leased, %u permanent\n", page->leased_ranges,
	       page->permanent_ranges);
	printf("classed by  ");
	for (unsigned int i = 0; i < CLASS_SOURCES; i++)
		printf("%s %s %s", i ? ";" : "", class_source_name(i),
		       units_count(page->requests_by_source[i]).text);
	printf("\n\n%-11s %12s %10s %12s %10s %10s\n", "class", "reads", "read hits", "writes",
	       "cached", "dirty");
	for (unsigned int i = 0; i < CLASS_COUNT; i++)
		print_class(i, &page->classes[i]);
}

static void print_route(const char *name, const struct hint_route *route)
{
	const char *answer = route->works ? "yes" : "no";

	printf("%-12s %s: %s\n", name, route->partly ? "partly" : answer, route->why.message);
}

static json_t *describe_lun(const struct probe_lun *lun)
{
	json_t *paths = json_array();

	for (const struct disk *path = lun->paths; path < lun->paths + lun->path_count; path++) {
		struct disk_session session;
		struct hint_route route;

		disk_check_request_route(path, path, &route);
		json_array_append_new(
			paths, json_pack("{s:s, s:s?, s:b, s:b}", "disk", path->node, "url",
					 disk_find_session(path, &session) ? session.url : NULL,
					 "up", disk_is_up(path), "per_request", route.works));
	}
	return json_pack("{s:s, s:o, s:o?}", "disk", lun->disk->name, "paths", paths, "target",
			 lun->answered ? describe_target(&lun->page) : NULL);
}

static void print_lun(const struct probe_lun *lun)
{
	printf("\nLUN          %s\n", lun->disk->name);
	for (const struct disk *path = lun->paths; path < lun->paths + lun->path_count; path++) {
		struct disk_session session;
		struct hint_route route;

		disk_check_request_route(path, path, &route);
		if (disk_find_session(path, &session))
			printf("path         %s, %s, hints %s: %s\n", path->node,
			       disk_is_up(path) ? "up" : "down", route.works ? "on" : "off",
			       session.url);
	}
	if (lun->answered)
		print_target(&lun->page);
}

static int report(struct hint_volume *volume, const char *path, bool json)
{
	const char *disk = hint_routes(volume)->disk;
	struct probe_result per_request, ranges;
	struct probe_lun lun;

	probe_routes(volume, path, &per_request, &ranges);
	if (json) {
		json_t *luns = json_array(), *only;

		for (size_t i = 0; probe_lun(volume, i, &lun); i++)
			json_array_append_new(luns, describe_lun(&lun));
		only = json_array_size(luns) == 1 ? json_array_get(luns, 0) : NULL;
		arguments_print_json(json_pack(
			"{s:s?, s:o, s:o, s:O?, s:o}", "disk", *disk ? disk : NULL, "per_request",
			describe_route(&per_request), "ranges", describe_route(&ranges), "target",
			json_object_get(only, "target"), "luns", luns));
		return CLI_OK;
	}
	if (*disk)
		printf("disk         %s\n", disk);
	print_route("per request", &per_request.route);
	print_route("by range", &ranges.route);
	for (size_t i = 0; probe_lun(volume, i, &lun); i++)
		print_lun(&lun);
	return CLI_OK;
}

int command_status(int argc, char **argv)
{
	static const struct option options[] = {
		{ "url", required_argument, NULL, 'u' },
		{ "json", no_argument, NULL, 'j' },
		{ 0 },
	};
	struct hint_volume *volume = NULL;
	struct error error;
	char *url = NULL;
	bool json = false;

	for (int option; (option = cli_next_option(argc, argv, "", options, help)) != -1;) {
		json |= option == 'j';
		if (option == 'u') {
			free(url);
			url = arguments_take_url(optarg);
		}
	}
	arguments_expect_paths(argc, argv, 1, "DEVICE");

	int status = hint_open(argv[optind], url, &volume, &error)
			     ? cli_fail("%s", error.message)
			     : report(volume, argv[optind], json);

	hint_close(volume);
	free(url);
	return status;
}
