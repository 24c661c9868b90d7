#include "backing/identity/recognise.h"

#include <string.h>
#include <sys/param.h>
#include <time.h>

#include "backing/volume/volume.h"

static bool is_gone(struct cache *cache, const struct disk_facts *volume)
{
	char identity[DEVICE_IDENTITY_SIZE];
	int result = cache->queue->operations->identify(cache->queue, volume->path, identity, NULL);

	return result != -EAGAIN && (result || strcmp(identity, volume->identity) != 0);
}

static struct disk_facts describe(const struct volume *volume, bool look_for_disk)
{
	const struct volume_record *record = volume->record;
	uint64_t now = time(NULL);
	struct disk_facts facts = {
		.identity = blob_text(&record->fields[RECORD_IDENTITY]),
		.path = volume_path(volume),
		.label = blob_text(&record->fields[RECORD_LABEL]),
		.size = record->size,
		.modified_ns = record->modified_ns,
		.dirty = volume->blocks.dirty,
		.idle_seconds = record->used_at ? now - MIN(now, record->used_at) : 0,
		.busy = device_is_open(&volume->disk) || volume->job,
	};

	facts.gone = look_for_disk && !facts.busy && is_gone(volume->cache, &facts);
	return facts;
}

static struct disk_facts offered(const struct disk_names *names, const struct device *disk)
{
	return (struct disk_facts){ names->identity, names->path, names->label ? names->label : "",
				    .size = device_usable_size(disk),
				    .modified_ns = disk->modified_ns };
}

static size_t name_bytes(const struct disk_facts *facts)
{
	return strlen(facts->identity) + strlen(facts->path) + strlen(facts->label);
}

int recognise_disk(struct cache *cache, const struct disk_names *names, const struct device *disk,
		   const struct cache_attach_options *options, struct recognition *recognition,
		   struct error *error)
{
	struct disk_facts facts[CACHE_MAX_VOLUMES];
	struct volume *volumes[CACHE_MAX_VOLUMES];
	struct volume_choice choice;
	struct volume_question question = {
		.cache = cache->path,
		.disk = offered(names, disk),
		.volumes = facts,
		.adopt_from = options->adopt_from,
		.adopt = options->adopt,
		.known_only = options->known_only,
	};
	/* Looking up paths can be slow, and a known disk does not depend on the others'. */
	bool unknown =
		options->adopt_from || !volume_by_field(cache, RECORD_IDENTITY, names->identity);
	size_t needed = name_bytes(&question.disk);

	for (int number = 0; number < CACHE_MAX_VOLUMES; number++) {
		if (!cache->volumes[number])
			continue;
		volumes[question.count] = cache->volumes[number];
		facts[question.count++] = describe(cache->volumes[number], unknown);
	}
	question.full = question.count == CACHE_MAX_VOLUMES ||
			!superblock_has_room(&cache->superblock, needed);

	int result = verdict_choose_volume(&question, &choice, error);

	if (result)
		return result;
	*recognition = (struct recognition){ .recycled = choice.recycled };
	if (choice.displaced >= 0)
		recognition->displaced = volumes[choice.displaced];
	if (choice.index >= 0) {
		recognition->volume = volumes[choice.index];
		needed -= MIN(needed, name_bytes(&facts[choice.index]));
	}
	if (!superblock_has_room(&cache->superblock, needed))
		return error_set(error, -ENOSPC,
				 "%s has no room for more names and ranges; detach a disk",
				 cache->path);
	return 0;
}

/* Spares looking up a path, which can be slow, where the answer would not count. */
static bool could_be(const struct volume *volume, const struct volume *other,
		     const struct disk_names *names)
{
	struct disk_facts disk = offered(names, &volume->disk);
	struct disk_facts original = describe(other, false);

	original.gone = true;
	return verdict_is_only_a_name(original.identity) || !strcmp(disk.path, original.path) ||
	       verdict_resembles(&disk, &original);
}

size_t recognise_candidates(const struct volume *volume, const struct disk_names *names,
			    struct volume_candidate candidates[CACHE_MAX_VOLUMES])
{
	const struct baseline *seen = &volume->evidence.seen;
	struct baseline stored;
	size_t count = 0;

	for (int number = 0; number < CACHE_MAX_VOLUMES; number++) {
		const struct volume *other = volume->cache->volumes[number];

		if (!other || !other->blocks.dirty || device_is_open(&other->disk) ||
		    other->record->size > volume->size)
			continue;
		baseline_load(other, &stored);
		candidates[count++] = (struct volume_candidate){
			.facts = describe(other, could_be(volume, other, names)),
			.stamp = stamp_compare(&stored.stamp, &seen->stamp),
			.content = fingerprints_compare(&stored.fingerprints, &seen->fingerprints),
		};
	}
	return count;
}
