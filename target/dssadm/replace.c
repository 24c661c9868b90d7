#include "common/cli.h"
#include "target/admin/socket.h"
#include "target/dssadm/client.h"
#include "target/dssadm/commands.h"
#include "target/dssadm/fields.h"

#define LUN_PREFIX "lun."

static const char help[] =
	"usage: dssadm replace SSD NEW_SSD [--discard] [--json]\n"
	"Flushes every disk and moves it, with all settings, to a newly formatted cache. Served LUNs\n"
	"go on meanwhile. Afterwards name NEW_SSD in tgt's configuration: SSD is refused from then on.\n\n"
	"  --discard  give up the dirty data on a failed SSD. Its disks are then out of date: check\n"
	"             or restore what is on them\n"
	"  --json     print the new cache as 'dssadm stats --json' does\n\n"
	"Examples:\n"
	"  dssadm format /dev/nvme1n1 && dssadm replace /dev/nvme0n1 /dev/nvme1n1\n";

static bool apply(const char *cache, json_t *request)
{
	json_t *result = client_call(cache, request, "Saving");

	json_decref(result);
	return result != NULL;
}

/* Those of the cache itself, or with `lun` that LUN's shares, whose keys hold its old number. */
static bool copy_settings(const json_t *old, const json_t *lun, const char *successor)
{
	json_t *chosen = json_object();
	char prefix[32];
	const char *key;
	json_t *value;
	int length = snprintf(prefix, sizeof(prefix), LUN_PREFIX "%u.",
			      (unsigned int)field_number(lun, "number"));

	json_object_foreach(json_object_get(old, "settings"), key, value) {
		if (lun && !strncmp(key, prefix, length))
			json_object_set(chosen, key + length, value);
		if (!lun && strncmp(key, LUN_PREFIX, strlen(LUN_PREFIX)) != 0)
			json_object_set(chosen, key, value);
	}

	json_t *request = request_new("set", lun ? field_text(lun, "path") : NULL);

	json_object_set_new(request, "settings", chosen);
	return apply(successor, request);
}

/* What it cached of a disk in an earlier life would be stale now. */
static bool is_unused(const char *successor)
{
	json_t *stats = client_call(successor, request_new("stats", NULL), "Reading");
	bool unused = stats && !json_array_size(json_object_get(stats, "luns"));

	if (stats && !unused)
		cli_warn("%s has disks of its own; the new cache must be newly formatted",
			 successor);
	json_decref(stats);
	return unused;
}

/* A disk that is gone, with nothing dirty, is left behind. */
static bool has_moved(const json_t *lun, const json_t *successor_stats)
{
	json_t *other;
	size_t index;

	json_array_foreach(json_object_get(successor_stats, "luns"), index, other)
		if (!strcmp(field_text(lun, "identity"), field_text(other, "identity")))
			return true;
	return false;
}

static bool move_disks(const char *cache, const char *successor, bool discard, const json_t *old)
{
	json_t *request = request_new("replace", NULL);
	json_t *entry;
	size_t index;

	request_add_path(request, "successor", successor);
	json_object_set_new(request, "discard", json_boolean(discard));

	json_t *result = client_call(cache, request, "Flushing");

	if (!result)
		return false;

	bool whole = true;

	json_array_foreach(json_object_get(result, "refused_luns"), index, entry)
		cli_warn("%s is refused, and does not move to %s: %s", field_text(entry, "label"),
			 successor, field_text(entry, "reason"));
	json_array_foreach(json_object_get(result, "idle_disks"), index, entry) {
		request = request_new("attach", NULL);
		json_object_update(request, entry);
		whole &= apply(successor, request);
	}
	json_decref(result);
	result = client_call(successor, request_new("stats", NULL), "Reading");
	whole &= result != NULL;
	json_array_foreach(json_object_get(old, "luns"), index, entry)
		if (has_moved(entry, result))
			whole &= copy_settings(old, entry, successor);
	json_decref(result);
	if (!whole)
		cli_warn("%s is replaced, but the disks named above have lost their settings",
			 cache);
	return whole;
}

static bool describe(const char *cache, const char *successor, bool json)
{
	json_t *stats = json ? client_call(successor, request_new("stats", NULL), "Reading") : NULL;

	if (stats)
		print_json(stats);
	if (!json)
		printf("%s has replaced %s. Put cache=%s in tgt's configuration now.\n", successor,
		       cache, successor);
	json_decref(stats);
	return stats || !json;
}

int replace_main(int argc, char **argv)
{
	static const struct option flags[] = {
		{ "discard", no_argument, NULL, 'd' },
		{ "json", no_argument, NULL, 'j' },
		{ 0 },
	};
	bool discard = false;
	bool json = false;
	int option;

	while ((option = cli_next_option(argc, argv, "", flags, help)) != -1) {
		discard |= option == 'd';
		json |= option == 'j';
	}
	cli_expect_operands(argc, argv, 2, 2, "SSD and NEW_SSD");

	const char *cache = argv[optind];
	const char *successor = argv[optind + 1];
	char keys[2][CONTROL_KEY_SIZE];

	if (!control_key(cache, keys[0], NULL) && !control_key(successor, keys[1], NULL) &&
	    !strcmp(keys[0], keys[1]))
		cli_misuse("%s cannot replace itself", successor);

	json_t *old = client_call(cache, request_new("stats", NULL), "Reading");
	bool done = old && is_unused(successor) && copy_settings(old, NULL, successor) &&
		    move_disks(cache, successor, discard, old) && describe(cache, successor, json);

	if (!old && cache_is_lost(cache))
		cli_warn(
			"nothing can be moved from a lost SSD; name %s in tgt's configuration instead. "
			"A disk that had dirty data is refused until 'dssadm detach %s HDD --discard'",
			successor, cache);
	json_decref(old);
	return done ? CLI_OK : CLI_FAILED;
}
