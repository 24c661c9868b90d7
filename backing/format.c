/* Formatting a cache. */
#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <sys/random.h>

#include "backing/identity/host.h"
#include "backing/metadata/superblock.h"
#include "common/units.h"

/* Returns 1 for a cache with nothing dirty, 0 for nothing at all, or a refusal. */
static int check_contents(const char *path, struct io_queue *queue, struct error *error)
{
	struct cache_open_options options = { .read_only = true, .queue = queue };
	struct cache_stats stats;
	struct cache *cache;
	struct error cause;
	int result = cache_open(path, &options, &cache, &cause);

	if (result == -ENOENT || result == -EMEDIUMTYPE)
		return 0;
	if (result == -EEXIST || result == -EBADMSG || result == -EPROTONOSUPPORT ||
	    result == -EUCLEAN || result == -ERANGE)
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

/*
 * The old superblocks go first, so that a crash leaves the old cache, none or the new one. The old
 * journal need not: its checksums are seeded from another uuid.
 */
static int write_cache(struct device *device, struct superblock *superblock)
{
	void *zeros = io_allocate(JOURNAL_OFFSET);

	if (!zeros)
		return -ENOMEM;
	memset(zeros, 0, JOURNAL_OFFSET);

	int result = device_write(device, 0, zeros, JOURNAL_OFFSET);

	free(zeros);
	if (!result)
		result = device_flush(device);
	if (!result && getrandom(superblock->uuid, sizeof(superblock->uuid), 0) < 0)
		result = -errno;
	return result ? result : superblock_write(superblock, device);
}

static int format_device(struct device *device, const char *path, struct superblock *superblock,
			 const struct cache_format_options *options, struct error *error)
{
	struct geometry *geometry = &superblock->geometry;
	int result =
		geometry->size ? 0 : plan_geometry(geometry, options, device->size, path, error);

	if (result)
		return result;
	if (geometry->size > device->size)
		return error_set(error, -ERANGE, "%s has only %s; ask for less", path,
				 units_size(device->size).text);
	if (options->settings)
		superblock->settings = *options->settings;
	else
		cache_settings_init(&superblock->settings);
	result = write_cache(device, superblock);
	if (result)
		return error_set(error, result, "cannot write to %s: %s", path, strerror(-result));
	return 0;
}

static int format(const char *path, struct io_queue *queue, struct superblock *superblock,
		  const struct cache_format_options *options, struct error *error)
{
	struct device device;
	int result = 0;

	if (options->size || options->blocks)
		result = plan_geometry(&superblock->geometry, options, options->size, path, error);
	if (!result && !options->force && !options->queue)
		result = check_not_a_disk(path, error);
	if (!result && !options->force)
		result = check_contents(path, queue, error);
	if (result < 0)
		return result;

	/* An SSD that is blank for another reason may have lost data that nobody has given up. */
	bool frees_disks = (result || options->force) && !options->queue;
	char identity[DEVICE_IDENTITY_SIZE];
	struct device_open_options open_options = {
		.grow_to = options->blocks ? superblock->geometry.size
					   : options->size - options->size % CACHE_BLOCK_SIZE,
		.reserve = true,
	};

	result = device_open(&device, queue, path, &open_options, error);
	if (result == -ENOENT && !open_options.grow_to)
		return error_set(error, result, "%s does not exist; give --size to create a file",
				 path);
	if (result)
		return result;
	result = format_device(&device, path, superblock, options, error);
	if (!result && frees_disks && !queue->operations->identify(queue, path, identity, NULL))
		host_note_formatted(identity);
	device_close(&device);
	return result;
}

int cache_format(const char *path, const struct cache_format_options *options, struct error *error)
{
	struct io_queue *queue = options->queue;
	int result = queue ? 0 : uring_queue_create(&queue, error);

	if (result)
		return result;

	struct superblock *superblock = calloc(1, sizeof(*superblock));

	result = superblock ? format(path, queue, superblock, options, error)
			    : error_set(error, -ENOMEM, "no memory to format %s", path);
	free(superblock);
	if (!options->queue)
		queue->operations->destroy(queue);
	return result;
}
