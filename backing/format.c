/* Formatting a cache. */
#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "backing/identity/host.h"
#include "backing/io/file.h"
#include "backing/mirror/level.h"
#include "backing/mirror/witness.h"
#include "backing/ownership/claim.h"
#include "common/units.h"

/* Returns 1 for a cache with nothing dirty, 0 for nothing at all, or a refusal. */
static int check_contents(const char *path, struct io_queue *queue, struct error *error)
{
	struct cache_open_options options = { .read_only = true,
					      .named_only = true,
					      .queue = queue };
	struct cache_stats stats;
	struct cache *cache;
	struct error cause;
	int result = cache_open(path, &options, &cache, &cause);

	if (result == -ENOENT || result == -EMEDIUMTYPE)
		return 0;
	if (result == -EEXIST || result == -EBADMSG || result == -EPROTONOSUPPORT ||
	    result == -EUCLEAN || result == -ERANGE || result == -ESTALE)
		return error_set(error, result, "%.400s, or use --force to overwrite it",
				 cause.message);
	if (result)
		return error_set(error, result, "%s", cause.message);
	cache_get_stats(cache, &stats);
	cache_close(cache);
	if (stats.dirty_blocks)
		return error_set(
			error, -ENOTEMPTY,
			"%s is a cache with %" PRIu64
			" dirty blocks; run 'dssadm flush %s' first, or use --force to lose them",
			path, stats.dirty_blocks, path);
	return 1;
}

/* A disk whose data is all dirty looks blank. */
static int check_not_a_disk(const char *path, struct error *error)
{
	struct host_record home;

	if (!host_check_uncached(path, NULL, NULL, &home, NULL))
		return 0;
	return error_set(
		error, -EEXIST,
		"%s is taken for a disk with dirty data in the cache %s; name the SSD instead, or use --force to overwrite it",
		path, home.cache_path);
}

static int plan_geometry(struct geometry *geometry, const struct cache_format_options *options,
			 uint64_t size, const char *path, struct error *error)
{
	if (options->blocks) {
		if (geometry_for_capacity(geometry, options->blocks, options->spare_slots))
			return 0;
		return error_set(error, -ERANGE, "a cache holds from %d to %" PRIu32 " blocks",
				 GEOMETRY_MIN_CAPACITY, GEOMETRY_MAX_CAPACITY);
	}
	if (geometry_for_size(geometry, size, options->spare_slots))
		return 0;
	return error_set(error, -ERANGE,
			 "%s is too small for a cache at %s; give --size 3M or more", path,
			 units_size(size).text);
}

/* The SSD, and the mirror's other member if there is one. */
struct formatting {
	const struct cache_format_options *options;
	struct io_queue *queue;
	struct superblock superblock;
	unsigned int count;
	char *paths[MIRROR_MEMBERS];
	struct member *members[MIRROR_MEMBERS];
	bool frees_disks[MIRROR_MEMBERS];
	struct witness_paths former[MIRROR_MEMBERS]; /* the mirror that each belonged to */
};

static bool is_being_formatted(const struct formatting *work, const char *identity)
{
	for (unsigned int i = 0; i < work->count; i++)
		if (!strcmp(work->members[i]->identity, identity))
			return true;
	return false;
}

/* A mirror keeps its disks for as long as one member is left. */
static void free_disks(const struct formatting *work, unsigned int index)
{
	const struct witness_paths *former = &work->former[index];
	char identity[DEVICE_IDENTITY_SIZE];
	struct witness_paths theirs;

	for (unsigned int i = 0; i < MIRROR_MEMBERS; i++)
		if (!file_identify(NULL, former->paths[i], identity, NULL) &&
		    !is_being_formatted(work, identity) &&
		    witness_find_paths(former->paths[i], &theirs) &&
		    !strcmp(theirs.uuid, former->uuid))
			return;
	host_note_formatted(work->members[index]->identity);
}

static int check_device(struct formatting *work, unsigned int index, struct error *error)
{
	const struct cache_format_options *options = work->options;
	const char *path = work->paths[index];
	int result = work->count > 1 ? label_check_path(path, error) : 0;

	if (!result && !options->force && !options->queue)
		result = check_not_a_disk(path, error);
	if (!result && !options->force)
		result = check_contents(path, work->queue, error);
	/* An SSD that is blank for another reason may have lost data that nobody has given up. */
	work->frees_disks[index] = (result || options->force) && !options->queue;
	return result < 0 ? result : 0;
}

static int open_device(struct formatting *work, unsigned int index, struct error *error)
{
	const struct cache_format_options *options = work->options;
	const char *path = work->paths[index];
	char identity[DEVICE_IDENTITY_SIZE];
	struct device_open_options open_options = {
		.grow_to = options->blocks ? work->superblock.geometry.size
					   : options->size - options->size % CACHE_BLOCK_SIZE,
		.reserve = true,
	};

	if (index && !work->queue->operations->identify(work->queue, path, identity, NULL) &&
	    !strcmp(identity, work->members[0]->identity))
		return error_set(error, -EINVAL,
				 "%s and %s are the same device; a mirror needs two",
				 work->paths[0], path);

	int result = member_open(&work->members[index], work->queue, path, &open_options, error);

	if (result == -ENOENT && !open_options.grow_to)
		return error_set(error, result, "%s does not exist; give --size to create a file",
				 path);
	return result;
}

/* Not even --force overwrites a cache that another server is using. */
static int check_unclaimed(const struct formatting *work, unsigned int index, struct error *error)
{
	struct member *members[MIRROR_MEMBERS] = { work->members[index] };
	struct claim claim;
	int result = claim_init(&claim, work->paths[index], error);

	if (!result)
		result = claim_await(&claim, members, error);
	claim_destroy(&claim);
	return result;
}

static int fit_geometry(struct formatting *work, struct error *error)
{
	struct geometry *geometry = &work->superblock.geometry;
	const struct member *smallest = work->members[0];

	if (work->count > 1 && work->members[1]->device.size < smallest->device.size)
		smallest = work->members[1];

	uint64_t size = smallest->device.size;
	int result = geometry->size
			     ? 0
			     : plan_geometry(geometry, work->options, size, smallest->path, error);

	if (!result && geometry->size > size)
		return error_set(error, -ERANGE, "%s has only %s; ask for less", smallest->path,
				 units_size(size).text);
	return result;
}

/*
 * The old superblocks go first, so that a crash leaves the old cache, none or the new one. The old
 * journal need not: its checksums are seeded from another uuid.
 */
static int write_cache(struct formatting *work, struct error *error)
{
	struct superblock *superblock = &work->superblock;
	const char *path = work->paths[0];
	int result = 0;

	arc4random_buf(superblock->uuid, sizeof(superblock->uuid));
	superblock->mirrored = work->count > 1;
	for (unsigned int i = 0; i < work->count && !result; i++) {
		path = work->paths[i];
		if (!work->options->queue && witness_find_paths(path, &work->former[i]))
			witness_forget_path(path);
		result = member_wipe(work->members[i]);
	}
	for (unsigned int i = 0; i < work->count && !result; i++)
		if (superblock->settings.discard != DISCARD_MODE_OFF)
			member_discard(work->members[i], JOURNAL_OFFSET, superblock->geometry.size);
	if (!result && superblock->mirrored)
		result = mirror_label_new(work->members, superblock->uuid, !work->options->queue);
	for (unsigned int i = 0; i < work->count && !result; i++) {
		path = work->paths[i];
		superblock->generation = 0;
		result = superblock_write(superblock, &work->members[i]->device);
	}
	if (result)
		return error_set(error, result, "cannot write to %s: %s", path, strerror(-result));
	return 0;
}

static int format(struct formatting *work, struct error *error)
{
	const struct cache_format_options *options = work->options;
	int result = 0;

	if (options->settings)
		work->superblock.settings = *options->settings;
	else
		cache_settings_init(&work->superblock.settings);
	if (options->size || options->blocks)
		result = plan_geometry(&work->superblock.geometry, options, options->size,
				       work->paths[0], error);
	for (unsigned int i = 0; i < work->count && !result; i++)
		result = check_device(work, i, error);
	for (unsigned int i = 0; i < work->count && !result; i++)
		result = open_device(work, i, error);
	for (unsigned int i = 0; i < work->count && !result && !options->queue; i++)
		result = check_unclaimed(work, i, error);
	if (!result)
		result = fit_geometry(work, error);
	if (!result)
		result = write_cache(work, error);
	for (unsigned int i = 0; i < work->count && !result; i++)
		if (work->frees_disks[i])
			free_disks(work, i);
	return result;
}

static int format_paths(const char *path, struct io_queue *queue,
			const struct cache_format_options *options, struct error *error)
{
	struct formatting *work = calloc(1, sizeof(*work));

	if (!work)
		return error_set(error, -ENOMEM, "no memory to format %s", path);
	work->options = options;
	work->queue = queue;
	work->count = options->mirror ? 2 : 1;
	work->paths[0] = options->mirror ? file_absolute_path(path) : strdup(path);
	work->paths[1] = options->mirror ? file_absolute_path(options->mirror) : NULL;

	int result = work->paths[0] && work->paths[work->count - 1]
			     ? format(work, error)
			     : error_set(error, -ENOMEM, "no memory to format %s", path);

	for (unsigned int i = 0; i < MIRROR_MEMBERS; i++) {
		member_close(work->members[i]);
		free(work->paths[i]);
	}
	free(work);
	return result;
}

int cache_format(const char *path, const struct cache_format_options *options, struct error *error)
{
	struct io_queue *queue = options->queue;
	int result = queue ? 0 : uring_queue_create(&queue, error);

	if (result)
		return result;
	result = format_paths(path, queue, options, error);
	if (!options->queue)
		queue->operations->destroy(queue);
	return result;
}
