/*
 * Keeps tgt's own back ends from serving a disk without its dirty data, as they would after a
 * restart from `tgt-admin --dump`, which drops bs-type and bsopts. Such a LUN becomes a dss LUN
 * with the options that it last had.
 */
#include <sys/file.h>

#include "backing/identity/host.h"
#include "target/plugin/lun/shared_cache.h"
#include "target/plugin/tgt/hooks/hooks.h"
#include "target/plugin/tgt/unit.h"

/* Those that open a local file or block device. */
static struct guarded {
	const char *name;
	const struct backingstore_template *backend;
	int (*open)(struct scsi_lu *lu, char *path, int *descriptor, uint64_t *size);
} guarded[] = { { .name = "rdwr" }, { .name = "aio" }, { .name = "mmc" }, { .name = "ssc" } };

static struct backingstore_template *own_backend;

/* The open caches know for themselves, whatever has become of the host's records. */
static int check_open_caches(const char *path, struct host_record *home, struct error *error)
{
	for (struct shared_cache *shared = NULL; (shared = shared_cache_next(shared));) {
		const struct volume *volume = cache_find_volume(shared->cache, path);
		struct volume_stats stats;

		if (!volume)
			continue;
		volume_get_stats(volume, &stats);
		if (!stats.dirty_blocks && stats.state == VOLUME_ABSENT)
			continue;
		snprintf(home->cache_path, sizeof(home->cache_path), "%s", shared->path);
		home->options[0] = '\0';
		return error_set(error, -EBUSY, "%s is attached to the cache %s; detach it first",
				 path, shared->path);
	}
	return 0;
}

/* Nothing has been submitted to the unit yet, and install() has had our part of it allocated. */
static bool take_over(struct scsi_lu *lu, const struct host_record *home)
{
	char options[sizeof(home->cache_path) + sizeof(home->options) + PATH_MAX];
	size_t length = snprintf(options, sizeof(options), "cache=%s", home->cache_path);
	struct lun_options last;
	struct error error;
	const char *key;
	json_t *value;

	/* The cache that they name may have been replaced since. */
	if (!lun_options_parse(&last, home->options, &error)) {
		json_object_foreach(last.settings, key, value)
			length += snprintf(options + length, sizeof(options) - length, ":%s=%s",
					   key, json_string_value(value));
		if (last.id)
			length += snprintf(options + length, sizeof(options) - length, ":id=%s",
					   last.id);
		if (last.reservations)
			snprintf(options + length, sizeof(options) - length, ":reservations=%s",
				 last.reservations);
		lun_options_release(&last);
	}
	if (lu->bst->bs_exit)
		lu->bst->bs_exit(lu);
	memset(unit_of(lu), 0, own_backend->bs_datasize);
	lu->bst = own_backend;
	return own_backend->bs_init(lu, options) == TGTADM_SUCCESS;
}

/* The shared lock keeps every cache from taking the disk while this LUN writes past it. */
static int open_stock(const struct guarded *stock, struct scsi_lu *lu, char *path, int *descriptor,
		      uint64_t *size)
{
	int result = stock->open(lu, path, descriptor, size);

	if (!result)
		flock(*descriptor, LOCK_SH | LOCK_NB);
	return result;
}

static int open_guarded(struct scsi_lu *lu, char *path, int *descriptor, uint64_t *size)
{
	const struct guarded *stock = guarded;
	struct host_record home = { 0 };
	struct error error;
	char label[HOST_RECORD_TEXT_SIZE];

	while (stock->backend != lu->bst)
		stock++;
	snprintf(label, sizeof(label), "%s/%" PRIu64, lu->tgt->name, lu->lun);
	if (access(path, F_OK))
		return open_stock(stock, lu, path, descriptor, size);
	if (!host_check_uncached(path, label, NULL, &home, &error) &&
	    !check_open_caches(path, &home, &error)) {
		if (!*home.cache_path)
			return open_stock(stock, lu, path, descriptor, size);
		if (!host_note_uncached(path, &error)) {
			error_set(&error, 0,
				  "%s had nothing dirty, and is served without its cache %s", path,
				  home.cache_path);
			reply_tell(label, error.message);
			return open_stock(stock, lu, path, descriptor, size);
		}
	}
	*descriptor = -1;
	if (!*home.cache_path || !unit_is_new(lu) || lu->dev_type_template.type != TYPE_DISK) {
		plugin_log("%s: %s", label, error.message);
		return -1;
	}
	error_set(
		&error, 0,
		"%s needs its cache %s, so this is a dss LUN and not %s; to leave the cache, run 'dssadm detach' first",
		path, home.cache_path, stock->name);
	reply_tell(label, error.message);
	return take_over(lu, &home) ? own_backend->bs_open(lu, path, descriptor, size) : -1;
}

static void install(struct event_data *event)
{
	(void)event;
	for (size_t i = 0; i < ARRAY_SIZE(guarded); i++) {
		struct backingstore_template *backend = get_backingstore_template(guarded[i].name);

		if (!backend)
			continue;
		guarded[i].backend = backend;
		guarded[i].open = backend->bs_open;
		backend->bs_open = open_guarded;
		backend->bs_datasize = max_t(int, backend->bs_datasize, own_backend->bs_datasize);
	}
}

void guard_install(struct backingstore_template *dss)
{
	static struct event_data first_pass;

	own_backend = dss;
	tgt_init_sched_event(&first_pass, install, NULL);
	tgt_add_sched_event(&first_pass);
}
