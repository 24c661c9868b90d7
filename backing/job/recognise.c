#include "backing/job/recognise.h"

#include <inttypes.h>
#include <string.h>

#include "backing/volume.h"

static bool has_field(const struct volume *volume, enum disk_record_type type, const char *value)
{
	return value && !strcmp(blob_text(&volume->record->fields[type]), value);
}

/* The one closed volume that fits, or NULL. Any volume of that size fits if there is no value. */
static struct volume *find_closed(struct cache *cache, enum disk_record_type type,
				  const char *value, uint64_t size)
{
	struct volume *found = NULL;

	for (int number = 0; number < CACHE_MAX_VOLUMES; number++) {
		struct volume *volume = cache->volumes[number];

		if (!volume || device_is_open(&volume->disk) ||
		    !(value ? has_field(volume, type, value) : volume->record->size == size))
			continue;
		if (found)
			return NULL;
		found = volume;
	}
	return found;
}

static int adopt_disk(struct cache *cache, const struct disk_names *names, uint64_t size,
		      struct volume **volume, struct error *error)
{
	*volume = find_closed(cache, RECORD_PATH, names->path, 0);
	if (!*volume && names->label)
		*volume = find_closed(cache, RECORD_LABEL, names->label, 0);
	if (!*volume)
		*volume = find_closed(cache, RECORD_PATH, NULL, size);
	if (!*volume)
		return error_set(
			error, -ENOENT,
			"cannot tell which disk of %s to adopt %s as; put it at the path that 'dssadm stats' shows",
			cache->path, names->path);
	return 0;
}

int recognise_disk(struct cache *cache, const struct disk_names *names, uint64_t size, bool adopt,
		   struct volume **volume, struct error *error)
{
	struct volume *known = volume_by_field(cache, RECORD_IDENTITY, names->identity);
	struct volume *expected = volume_by_field(cache, RECORD_PATH, names->path);

	*volume = known;
	if (adopt)
		return known ? 0 : adopt_disk(cache, names, size, volume, error);
	if (!known && expected)
		return error_set(
			error, -EXDEV,
			"%s is not the disk that %s knows at this path (%" PRIu64
			" dirty blocks); put that disk back, 'dssadm detach' it, or adopt this one as a copy of it",
			names->path, cache->path, expected->dirty);
	if (known && expected && !has_field(known, RECORD_PATH, names->path) &&
	    !has_field(known, RECORD_LABEL, names->label))
		return error_set(
			error, -EXDEV,
			"%s is the disk that %s knows as %s: two disks have swapped names; name them by /dev/disk/by-id",
			names->path, cache->path, volume_path(known));
	return 0;
}
