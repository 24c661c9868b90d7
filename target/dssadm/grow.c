/* dssadm grow: of the cache itself, or of one of its disks. */
#include <errno.h>
#include <stdlib.h>
#include <unistd.h>

#include "backing/cache.h"
#include "common/cli.h"
#include "common/macros.h"
#include "common/progress.h"
#include "target/admin/socket.h"
#include "target/dssadm/client.h"
#include "target/dssadm/commands.h"
#include "target/dssadm/fields.h"

#define LOCK_WAIT_MS 2000

static const char help[] =
	"usage: dssadm grow SSD [--size SIZE] [--json]\n"
	"       dssadm grow SSD HDD [--json]\n"
	"Makes the cache fill an SSD that you have enlarged, and keeps all that is in it. No tgtd\n"
	"may serve the cache meanwhile. For a mirror, enlarge both members and name either.\n"
	"With HDD, takes up the size of that disk instead, served or not, and tells its initiators.\n\n"
	"  --size SIZE  use this much of SSD in all, extending it if it is a file (default: all)\n"
	"  --json       print the outcome as 'dssadm stats --json' does\n\n"
	"Examples:\n"
	"  lvextend -L +100G fast/cache && dssadm grow /dev/fast/cache\n"
	"  dssadm grow cache.img --size 20G\n"
	"  lvextend -L +1T vg/data && dssadm grow /dev/nvme0n1 /dev/vg/data\n";

struct growth_progress {
	struct progress line;
	uint64_t total;
};

static void show_progress(void *context, uint64_t remaining)
{
	struct growth_progress *progress = context;

	progress->total = MAX(progress->total, remaining);
	progress_update(&progress->line, progress->total - remaining, progress->total);
}

static void log_message(void *context, const char *message)
{
	progress_finish(context);
	cli_warn("%s", message);
}

static uint64_t available_memory(void)
{
	static const char key[] = "MemAvailable:";
	uint64_t bytes = (uint64_t)sysconf(_SC_PHYS_PAGES) * sysconf(_SC_PAGESIZE);
	FILE *file = fopen("/proc/meminfo", "re");
	char line[128];

	if (!file)
		return bytes;
	while (fgets(line, sizeof(line), file))
		if (!strncmp(line, key, strlen(key)))
			bytes = strtoull(line + strlen(key), NULL, 10) * 1024;
	fclose(file);
	return bytes;
}

/* Returns the new cache's statistics, or NULL after saying why not. */
static json_t *grow_cache(const char *path, uint64_t size)
{
	struct growth_progress progress = { 0 };
	struct cache_growth growth = { .size = size,
				       .memory_bytes = available_memory(),
				       .progress = show_progress,
				       .context = &progress };
	struct cache_open_options options = { .growth = &growth,
					      .lock_wait_ms = LOCK_WAIT_MS,
					      .log = log_message,
					      .log_context = &progress.line };
	struct cache *cache;
	struct error error;

	if (control_is_served(path)) {
		cli_warn(
			"%s is being served, and a cache grows only while it is not; stop tgt or delete the cache's LUNs, run this again, and start them. Dirty data can stay in it",
			path);
		return NULL;
	}
	progress_start(&progress.line, "Growing", PROGRESS_BYTES);

	int result = cache_open(path, &options, &cache, &error);

	progress_finish(&progress.line);
	if (result) {
		cli_warn("%s", error.message);
		return NULL;
	}

	json_t *stats = client_call_opened(cache, request_new("stats", NULL));

	result = cache_close(cache);
	if (!result)
		return stats;
	cli_warn("cannot write to %s: %s", path, strerror(-result));
	json_decref(stats);
	return NULL;
}

int grow_main(int argc, char **argv)
{
	static const struct option flags[] = {
		{ "size", required_argument, NULL, 's' },
		{ "json", no_argument, NULL, 'j' },
		{ 0 },
	};
	uint64_t size = 0;
	bool json = false;
	int option;

	while ((option = cli_next_option(argc, argv, "", flags, help)) != -1) {
		if (option == 's' && !(size = cli_size("--size", optarg)))
			cli_misuse("--size: a cache cannot be empty");
		json |= option == 'j';
	}
	cli_expect_operands(argc, argv, 1, 2, "SSD");

	const char *path = argv[optind];
	const char *disk = optind + 1 < argc ? argv[optind + 1] : NULL;

	if (disk && access(disk, F_OK) && !units_parse_size(disk, &size, NULL))
		cli_misuse("there is no disk '%s'; for a size of the cache, write --size %s", disk,
			   disk);
	if (disk && size)
		cli_misuse("--size is for the cache; a disk is always used at its full size");

	json_t *stats = disk ? client_call(path, request_new("grow", disk), "Growing")
			     : grow_cache(path, size);

	if (!stats)
		return CLI_FAILED;
	if (json)
		print_json(stats);
	else if (disk)
		printf("%s is in use at its full size\n", disk);
	else
		printf("Grew %s: room for %s (%s blocks); %s cached, %s of it dirty\n", path,
		       field_blocks(stats, "capacity_blocks").text,
		       units_count(field_number(stats, "capacity_blocks")).text,
		       field_blocks(stats, "cached_blocks").text,
		       field_blocks(stats, "dirty_blocks").text);
	json_decref(stats);
	return CLI_OK;
}
