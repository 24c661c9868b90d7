#include <ctype.h>

#include "common/cli.h"
#include "target/dssadm/client.h"
#include "target/dssadm/commands.h"
#include "target/dssadm/fields.h"

static const char help[] =
	"usage: dssadm set SSD [--backing HDD] [--json] [KEY=VALUE]...\n"
	"Changes settings, all of them or none, and stores them in the cache. They take effect at\n"
	"once. With no KEY=VALUE it lists them.\n\n"
	"Of the cache:\n"
	"  policy=adaptive|paper|lru      mode=writeback|writethrough\n"
	"  ram=SIZE                       keep this much of the hottest data in RAM too\n"
	"  read_ahead=SIZE                read this far ahead for streams that share a disk\n"
	"  idle_clean=TIME|off            write dirty data back once a disk has been idle this long\n"
	"  max_dirty=PERCENT              keep no more than this share of the cache dirty\n"
	"  max_dirty_age=TIME|off         write dirty data back before it is this old\n"
	"  clean_rate=SIZE|off            clean each disk no faster than this a second\n"
	"  disk_depth=auto|N|off          how many bulk requests a contended disk gets at once\n"
	"  discard=auto|on|off            discard free space on the SSD; auto leaves files alone\n"
	"  degraded=writethrough|writeback  the mode while a mirror lacks a member\n"
	"  verify=on|off                  compare clean blocks with a disk that may have changed\n"
	"  shared=on|off                  other servers take turns with this SSD\n"
	"  threshold=N                    priorities from N on are not cached (the paper's t)\n"
	"  write_buffer=PERCENT           the write buffer's share (the paper's b)\n"
	"  ssd_writes_per_day=SIZE|off    write the SSD no more than this in any 24 hours\n"
	"  cache_scans=on|off|eager       let scans use idle space\n"
	"  class.NAME.priority=N          also class.NAME.reserve and class.NAME.cap\n"
	"Of one LUN, with --backing:\n"
	"  class=NAME                     for requests that carry none\n"
	"  duration_limits=on|off         offer Linux its per-request hints\n"
	"  detect=on|off                  treat long streams as sequential\n"
	"  batching=on|off                serve many commands with one socket call\n"
	"  busy_poll=TIME|off             look for more work this long before sleeping (250us)\n"
	"  disk_weight=N                  its share of a disk that other LUNs use too (100)\n"
	"  disk_rate=SIZE|off             limit what its hosts move to and from the disk a second\n"
	"  disk_iops=N|off                limit their requests to the disk a second\n"
	"  reserve=SIZE|PERCENT           also cap\n\n"
	"Examples:\n"
	"  dssadm set /dev/nvme0n1 policy=paper ram=2G\n"
	"  dssadm set /dev/nvme0n1 --backing /dev/sdc class=temp cap=20%\n";

static char *trim(char *text)
{
	size_t length = strlen(text);

	while (length && isspace((unsigned char)text[length - 1]))
		text[--length] = '\0';
	return text + strspn(text, " \t");
}

static void add_assignment(json_t *settings, char *assignment)
{
	char *equals = strchr(assignment, '=');

	if (!equals)
		cli_misuse("'%s' is not KEY=VALUE", assignment);
	*equals = '\0';
	for (char *letter = assignment; *letter; letter++)
		*letter = *letter == '-' ? '_' : tolower((unsigned char)*letter);
	if (json_object_set_new(settings, trim(assignment), json_string(trim(equals + 1))))
		cli_misuse("settings must be UTF-8");
}

static void print_settings(json_t *settings, const char *indent)
{
	const char *key;
	json_t *value;

	json_object_foreach(settings, key, value)
		printf("%s%s=%s\n", indent, key, json_string_value(value));
}

static void list(const json_t *stats, bool json)
{
	json_t *by_disk = json_object();
	json_t *all = json_pack("{s:O, s:o}", "settings", json_object_get(stats, "settings"),
				"luns", by_disk);
	json_t *lun;
	size_t index;

	if (!json)
		print_settings(json_object_get(stats, "settings"), "");
	json_array_foreach(json_object_get(stats, "luns"), index, lun) {
		json_object_set(by_disk, field_text(lun, "path"), json_object_get(lun, "settings"));
		if (json)
			continue;
		printf("--backing %s (lun.%u):\n", field_text(lun, "path"),
		       (unsigned int)field_number(lun, "number"));
		print_settings(json_object_get(lun, "settings"), "  ");
	}
	if (json)
		print_json(all);
	json_decref(all);
}

/* The mode covers new writes only, and what was dirty may take long to clean. */
static void warn_of_backlog(const char *cache, const json_t *stats)
{
	if (!strcmp(field_text(json_object_get(stats, "settings"), "mode"), "writethrough") &&
	    field_number(stats, "dirty_blocks"))
		cli_warn(
			"%s of dirty data is still on the SSD alone; 'dssadm flush %s' writes it back and waits for that",
			field_blocks(stats, "dirty_blocks").text, cache);
}

int set_main(int argc, char **argv)
{
	static const struct option flags[] = {
		{ "backing", required_argument, NULL, 'b' },
		{ "json", no_argument, NULL, 'j' },
		{ 0 },
	};
	const char *disk = NULL;
	bool json = false;
	int option;

	while ((option = cli_next_option(argc, argv, "", flags, help)) != -1) {
		if (option == 'b')
			disk = optarg;
		json |= option == 'j';
	}
	cli_expect_operands(argc, argv, 1, -1, "SSD");

	bool changes = optind + 1 < argc;
	json_t *request = request_new(changes ? "set" : "stats", disk);

	if (changes)
		json_object_set_new(request, "settings", json_object());
	for (int i = optind + 1; i < argc; i++)
		add_assignment(json_object_get(request, "settings"), argv[i]);

	json_t *stats = client_call(argv[optind], request, "Saving");

	if (!stats)
		return CLI_FAILED;
	if (json || !changes)
		list(stats, json);
	if (changes)
		warn_of_backlog(argv[optind], stats);
	json_decref(stats);
	return CLI_OK;
}
