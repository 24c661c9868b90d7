/* Opening and closing a cache. */
#include <inttypes.h>

#include <stdlib.h>
#include <string.h>

#include "backing/block/blocks.h"
#include "backing/enlarge.h"
#include "backing/io/file.h"
#include "backing/job/member.h"
#include "backing/metadata/marker.h"
#include "backing/metadata/recovery.h"
#include "backing/mirror/assemble.h"
#include "backing/mirror/level.h"
#include "backing/volume/volume.h"

static void destroy(struct cache *cache)
{
	for (int number = 0; number < CACHE_MAX_VOLUMES; number++)
		if (cache->volumes[number])
			volume_destroy(cache->volumes[number]);
	policy_destroy(cache->policy);
	ram_destroy(&cache->ram);
	slots_destroy(&cache->slots);
	journal_destroy(&cache->journal);
	map_destroy(&cache->map);
	superblock_clear(&cache->superblock);
	lease_end(cache);
	device_close(&cache->ssd);
	if (cache->queue && !cache->options.queue)
		cache->queue->operations->destroy(cache->queue);
	free(cache->path);
	free(cache);
}

static void log_for_mirror(void *cache, const char *message)
{
	cache_log(cache, "%s", message);
}

static bool is_intact(void *context, uint64_t offset, const void *data)
{
	const struct cache *cache = context;
	uint64_t slot = (offset - cache->superblock.geometry.data_offset) / CACHE_BLOCK_SIZE;

	if (slot >= cache->map.touched)
		return true;

	const struct entry *entry = cache_entry(cache, slot);

	return !entry_is_live(entry) ||
	       (uint32_t)block_checksum(cache->journal.seed, entry->key, data) == entry->checksum;
}

static int assemble(struct cache *cache, struct error *error)
{
	int result = mirror_assemble(&cache->mirror, &cache->superblock, &cache->options, error);

	return result ? result : lease_acquire(cache, error);
}

static int open_ssd(struct cache *cache, struct error *error)
{
	struct mirror *mirror = &cache->mirror;
	int result = cache->queue ? 0 : uring_queue_create(&cache->queue, error);

	if (result)
		return result;
	mirror_init(mirror, &cache->ssd, cache->queue, cache->path);
	mirror->log = log_for_mirror;
	mirror->is_intact = is_intact;
	mirror->context = cache;
	result = assemble(cache, error);
	if (result == -EAGAIN) {
		mirror_reset(mirror);
		superblock_clear(&cache->superblock);
		cache->superblock = (struct superblock){ 0 };
		result = assemble(cache, error);
	}
	if (result)
		return result;
	mirror_expel_hung(mirror);

	int named = mirror_find(mirror, cache->path, NULL);

	memcpy(cache->identity,
	       mirror->label.members[named < 0 ? mirror->label.self : (unsigned int)named].identity,
	       sizeof(cache->identity));
	return 0;
}

static bool is_marked(const struct superblock *superblock, int number, enum marker_kind kind)
{
	uint32_t epoch = marker_read(&(struct marker){ superblock->uuid, number, kind });

	/* A marker from a later epoch belongs to a cache that this one is an old copy of. */
	return epoch > superblock->purged_epoch && epoch <= superblock->epoch;
}

static bool find_stale_volumes(struct cache *cache)
{
	struct superblock *superblock = &cache->superblock;
	bool found = false;

	for (int number = 0; number < CACHE_MAX_VOLUMES; number++) {
		struct volume_record *record = &superblock->volumes[number];

		if (!record->used)
			continue;
		record->stale |= is_marked(superblock, number, MARKER_STALE);
		record->copies_stale = is_marked(superblock, number, MARKER_RESCUE);
		if (!record->stale && !record->copies_stale) {
			/* The member that was not chosen may have written the disk. */
			record->copies_stale = cache->options.choose;
			continue;
		}
		blob_set(&record->fields[RECORD_EVIDENCE], NULL, 0);
		cache_log(cache, "%s was written after this SSD had failed; dropping %s blocks",
			  blob_text(&record->fields[RECORD_PATH]),
			  record->stale ? "all its" : "its clean");
		found = true;
	}
	return found;
}

/* Recovery has rewritten the journal without their blocks, so they can be cached again. */
static int clear_stale_marks(struct cache *cache)
{
	struct superblock *superblock = &cache->superblock;

	superblock->purged_epoch = superblock->epoch - 1;
	for (int number = 0; number < CACHE_MAX_VOLUMES; number++)
		superblock->volumes[number].stale = false;

	int result = superblock_write(superblock, &cache->ssd);

	for (int number = 0; number < CACHE_MAX_VOLUMES && !result; number++) {
		if (!superblock->volumes[number].used)
			continue;
		marker_remove(&(struct marker){ superblock->uuid, number, MARKER_RESCUE });
		marker_remove(&(struct marker){ superblock->uuid, number, MARKER_STALE });
	}
	return result;
}

/* No sooner, or a member that cannot be loaded would condemn one that is only missing. */
static int commit_members(void *context)
{
	struct cache *cache = context;

	if (mirror_expel_hung(&cache->mirror))
		return -ETIMEDOUT;
	return lease_confirm(cache) ? mirror_begin(&cache->mirror, &cache->superblock) : -EBUSY;
}

static void plan_recovery(struct cache *cache, struct recovery *recovery)
{
	*recovery = (struct recovery){
		.device = &cache->ssd,
		.superblock = &cache->superblock,
		.map = &cache->map,
		.options = &cache->options,
		.commit = commit_members,
		.context = cache,
	};
	recovery->member_count = mirror_devices(&cache->mirror, recovery->members);
}

static int compare_members(struct cache *cache, struct recovery *recovery)
{
	plan_recovery(cache, recovery);

	int result = recovery_compare_members(recovery);

	if (!mirror_expel_hung(&cache->mirror) && recovery->unfit)
		mirror_expel(&cache->mirror, recovery->unfit == recovery->members[1], HEALTH_STALE,
			     "has missed writes");
	return result;
}

static int replay_journal(struct cache *cache, struct recovery *recovery)
{
	plan_recovery(cache, recovery);

	int result = map_init(&cache->map, cache->superblock.geometry.slots);

	return result ? result : recovery_run(recovery);
}

static int recover(struct cache *cache, struct error *error)
{
	struct recovery recovery;
	bool stale = find_stale_volumes(cache);
	int result = compare_members(cache, &recovery);

	if (!result && cache->superblock.growing && !cache->options.read_only)
		result = enlarge_finish(cache);
	if (!result)
		result = replay_journal(cache, &recovery);
	/* What a member lost on the way has contributed may be on it alone. */
	if (mirror_expel_hung(&cache->mirror) || result == -ETIMEDOUT ||
	    (result == -EREMOTEIO && recovery.unfit &&
	     mirror_fail(&cache->mirror, recovery.unfit == recovery.members[1], -EIO))) {
		map_destroy(&cache->map);
		result = replay_journal(cache, &recovery);
	}
	if (result == -EUCLEAN && recovery.lost_pages)
		return error_set(
			error, result,
			"%s: %" PRIu64
			" blocks of metadata are damaged in both copies, so dirty data may be missing; run 'dssadm check %s'",
			cache->path, recovery.lost_pages, cache->path);
	if (!result && stale && !cache->options.read_only)
		result = clear_stale_marks(cache);
	if (!result && cache->options.choose)
		result = mirror_confirm_choice(&cache->mirror);
	if (!result)
		result = journal_init(&cache->journal, &cache->ssd, &cache->superblock, &cache->map,
				      &recovery.head);
	if (result)
		return error_set(error, result, "cannot load %s: %s", cache->path,
				 strerror(-result));
	cache->stats.mended_metadata_blocks =
		recovery.mended_pages + cache->superblock.damaged_copies;
	cache->stats.lost_metadata_blocks = recovery.lost_pages;
	cache->stats.torn_blocks = recovery.torn_blocks;
	return 0;
}

static int enlarge(struct cache *cache, const struct geometry *larger, struct error *error)
{
	int result = enlarge_store(cache, larger, error);

	if (result)
		return result;
	journal_destroy(&cache->journal);
	cache->journal = (struct journal){ 0 };
	map_destroy(&cache->map);
	return recover(cache, error);
}

static bool set_up_memory(struct cache *cache)
{
	const struct superblock *superblock = &cache->superblock;
	const struct geometry *geometry = &superblock->geometry;

	for (int number = 0; number < CACHE_MAX_VOLUMES; number++)
		if (superblock->volumes[number].used && !volume_create(cache, number))
			return false;
	cache->policy = policy_create(
		&superblock->settings.policy, geometry->slots, geometry->capacity,
		(struct policy_owner){ blocks_describe, blocks_find_for_policy, cache });
	if (!cache->policy || slots_init(&cache->slots, &cache->map, &cache->journal, geometry))
		return false;
	blocks_restore(cache);
	if (cache_size_ram(cache, superblock->settings.ram_bytes))
		cache_log(cache, "no memory for the RAM tier; going on without it");
	return true;
}

static int load(struct cache *cache, struct error *error)
{
	struct geometry larger;
	int result = open_ssd(cache, error);

	if (!result && cache->options.growth)
		result = enlarge_plan(cache, &larger, error);
	if (result)
		return result;

	uint64_t started_ns = cache->queue->operations->now(cache->queue);

	if (cache->queue->uring_error && !cache->options.read_only)
		cache_log(cache, "cannot use io_uring: %s; using threads, which is slower",
			  strerror(-cache->queue->uring_error));
	reservation_make(cache);
	result = recover(cache, error);
	if (!result && cache->options.growth)
		result = enlarge(cache, &larger, error);
	if (result)
		return result;
	if (!set_up_memory(cache))
		return error_set(error, -ENOMEM, "no memory to load %s", cache->path);
	registration_reconcile(cache);
	mirror_end_opening(&cache->mirror);
	lease_begin(cache);
	cache->now_ns = cache->queue->operations->now(cache->queue);
	cache->stats.load_ns = cache->now_ns - started_ns;
	if (cache->stats.mended_metadata_blocks && !cache->options.read_only)
		cache_log(cache, "mended %" PRIu64 " blocks of metadata from their copies",
			  cache->stats.mended_metadata_blocks);
	if (!cache->options.read_only && !cache->options.choose)
		member_rebuild_stale(cache);
	return 0;
}

int cache_open(const char *path, const struct cache_open_options *options, struct cache **opened,
	       struct error *error)
{
	struct cache *cache = calloc(1, sizeof(*cache));

	if (!cache || !(cache->path = file_absolute_path(path))) {
		free(cache);
		return error_set(error, -ENOMEM, "no memory to load %s", path);
	}
	cache->options = *options;
	cache->queue = options->queue;
	cache->done_tail = &cache->done;
	TAILQ_INIT(&cache->open_volumes);
	STAILQ_INIT(&cache->waiting);

	int result = load(cache, error);

	if (result)
		destroy(cache);
	else
		*opened = cache;
	return result;
}

/* All at once, so that a hung disk does not keep the others from being closed in order. */
static void release_volumes(struct cache *cache)
{
	struct cache_job jobs[CACHE_MAX_VOLUMES];
	struct volume *volume;
	size_t count = 0;

	/* One that is being released already refuses the job. */
	TAILQ_FOREACH(volume, &cache->open_volumes, open_link) {
		jobs[count] = (struct cache_job){ .kind = CACHE_JOB_RELEASE, .volume = volume };
		cache_start_job(cache, &jobs[count++]);
	}
	for (size_t i = 0; i < count; i++)
		while (jobs[i].result == -EINPROGRESS)
			cache_wait(cache, -1);
}

static bool is_at_rest(struct cache *cache)
{
	return !cache->jobs && !cache->done && !cache->reservation.trying &&
	       !cache->discarder.busy && rounds_idle(&cache->superblock_writer.rounds) &&
	       mirror_is_settled(&cache->mirror) &&
	       (cache->failed || journal_await_rest(&cache->journal)) &&
	       journal_is_idle(&cache->journal) && lease_is_at_rest(cache);
}

static int shut_down(struct cache *cache)
{
	cache->closing = true;
	release_volumes(cache);
	while (!is_at_rest(cache)) {
		journal_advance(&cache->journal);
		cache_wait(cache, -1);
	}
	if (cache->failed)
		return -EIO;
	/* From now on, damage to even the last page cannot pass for a torn tail. */
	cache->superblock.journal_floor = cache->journal.durable;
	return superblock_write(&cache->superblock, &cache->ssd);
}

int cache_close(struct cache *cache)
{
	int result = cache->options.read_only ? 0 : shut_down(cache);

	destroy(cache);
	return result;
}
