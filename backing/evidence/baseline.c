#include <endian.h>
#include <sys/param.h>

#include "backing/core/core.h"

#define THE_STAMP (1u << DISK_FINGERPRINTS)
#define QUIET_NS NS_PER_SECOND
#define BUSY_RENEWAL_NS (60 * NS_PER_SECOND)
/* A renewal costs two saves, so a disk that is written every few seconds gets only some. */
#define RENEWAL_INTERVAL_NS (30 * NS_PER_SECOND)
#define RENEWAL_BURST 8

/* The record */

static void decode_stamp(struct baseline *baseline, const struct disk_stamp *stored)
{
	uint32_t flags = le32toh(stored->flags);

	baseline->stamp = (struct stamp){
		.source = le64toh(stored->source),
		.writes = le64toh(stored->writes),
		.changes = le64toh(stored->changes),
		.timed = flags & DISK_STAMP_TIMED,
		.durable = flags & DISK_STAMP_DURABLE,
		.proves = flags & DISK_STAMP_PROVES,
	};
	baseline->verified_to = le64toh(stored->verified_to);
	baseline->suspect = flags & DISK_STAMP_SUSPECT;
}

static void decode_fingerprints(struct fingerprints *fingerprints,
				const struct disk_fingerprints *stored)
{
	fingerprints->size = le64toh(stored->size);
	fingerprints->known = le32toh(stored->known) & ALL_FINGERPRINTS;
	for (int i = 0; i < DISK_FINGERPRINTS; i++)
		fingerprints->checksums[i] = le32toh(stored->checksums[i]);
}

void baseline_load(const struct volume *volume, struct baseline *baseline)
{
	const struct blob *field = &volume->record->fields[RECORD_EVIDENCE];
	const struct disk_baseline *stored = (const struct disk_baseline *)field->bytes;

	*baseline =
		(struct baseline){ .fingerprints.size = volume->size, .verified_to = ALL_VERIFIED };
	if (field->length != sizeof(*stored))
		return;
	decode_stamp(baseline, &stored->stamp);
	decode_fingerprints(&baseline->fingerprints, &stored->fingerprints);
}

static void store(struct volume *volume)
{
	const struct baseline *baseline = &volume->baseline.current;
	struct disk_stamp stamp = {
		.source = htole64(baseline->stamp.source),
		.writes = htole64(baseline->stamp.writes),
		.changes = htole64(baseline->stamp.changes),
		.verified_to = htole64(baseline->verified_to),
		.flags = htole32((baseline->stamp.timed ? DISK_STAMP_TIMED : 0) |
				 (baseline->stamp.durable ? DISK_STAMP_DURABLE : 0) |
				 (baseline->stamp.proves ? DISK_STAMP_PROVES : 0) |
				 (baseline->suspect ? DISK_STAMP_SUSPECT : 0)),
	};
	struct disk_fingerprints fingerprints = {
		.size = htole64(baseline->fingerprints.size),
		.known = htole32(baseline->fingerprints.known),
	};

	for (int i = 0; i < DISK_FINGERPRINTS; i++)
		fingerprints.checksums[i] = htole32(baseline->fingerprints.checksums[i]);

	struct disk_baseline stored = { stamp, fingerprints };
	struct blob *field = &volume->record->fields[RECORD_EVIDENCE];

	/* Without memory the field is left empty, which claims nothing. */
	if (blob_set(field, &stored, sizeof(stored)))
		blob_set(field, NULL, 0);
}

static uint32_t known(const struct baseline *baseline)
{
	return baseline->fingerprints.known | (baseline->stamp.source ? THE_STAMP : 0);
}

void baseline_set(struct volume *volume, const struct baseline *baseline)
{
	struct baseline_keeper *keeper = &volume->baseline;

	*keeper = (struct baseline_keeper){
		.current = *baseline,
		.guarded = known(baseline),
		.renewed_ns = volume->cache->now_ns,
	};
	STAILQ_INIT(&keeper->held);
	store(volume);
}

/* Rule 1: withdrawing */

static uint32_t changed_by(const struct baseline *baseline, uint64_t offset, uint64_t length)
{
	return THE_STAMP | fingerprints_overlapping(&baseline->fingerprints, offset, length);
}

void baseline_start_write(struct volume *volume, struct io *io)
{
	struct baseline_keeper *keeper = &volume->baseline;
	uint32_t changed = changed_by(&keeper->current, io->offset, io->length);

	keeper->disturbed |= changed;
	keeper->outdated = true;
	keeper->written_ns = volume->cache->now_ns;
	if (!(changed & keeper->guarded)) {
		io_start(io);
		return;
	}
	if (changed & known(&keeper->current)) {
		keeper->current.stamp = (struct stamp){ .source = 0 };
		keeper->current.fingerprints.known &= ~changed;
		store(volume);
		if (!volume->cache->failed)
			keeper->save_ticket = superblock_writer_request(volume->cache);
	}
	STAILQ_INSERT_TAIL(&keeper->held, io, link);
	cache_wake(volume->cache);
}

static void release_writes(struct volume *volume)
{
	struct baseline_keeper *keeper = &volume->baseline;
	struct cache *cache = volume->cache;
	struct io *io;

	/* What stands in for the journal of a failed SSD stands in for the withdrawal too. */
	if (cache->failed ? !volume_await_barrier(volume, 0)
			  : superblock_writer_result(cache, keeper->save_ticket) != 0)
		return;
	keeper->guarded = known(&keeper->current);
	while ((io = STAILQ_FIRST(&keeper->held))) {
		STAILQ_REMOVE_HEAD(&keeper->held, link);
		io_start(io);
	}
}

/* Rule 2: renewing */

static void begin_renewal(struct volume *volume)
{
	struct baseline_keeper *keeper = &volume->baseline;
	const struct task *owner;

	keeper->disturbed = 0;
	TAILQ_FOREACH(owner, &volume->disk_owners, owner_link)
		keeper->disturbed |= changed_by(&keeper->current, owner->first * CACHE_BLOCK_SIZE,
						owner->count * CACHE_BLOCK_SIZE);
	keeper->outdated = keeper->disturbed != 0;
	keeper->renewed_ns = volume->cache->now_ns;
	keeper->ticket = disk_flush_request(&volume->flush);
	keeper->state = RENEWAL_FLUSHING;
	cache_wake(volume->cache);
}

/* On another thread, so it touches nothing but `renewed`. */
static int read_disk(struct io *io)
{
	struct baseline_keeper *keeper = io->context;

	stamp_take(io->device, keeper->closing, &keeper->renewed.stamp);
	fingerprints_read(&keeper->renewed.fingerprints, io->device, keeper->wanted);
	return 0;
}

static void disk_read(struct io *io, int result)
{
	struct baseline_keeper *keeper = io->context;

	keeper->state = result ? RENEWAL_IDLE : RENEWAL_JOURNALING;
}

static void start_reading(struct volume *volume)
{
	struct baseline_keeper *keeper = &volume->baseline;

	keeper->wanted =
		ALL_FINGERPRINTS & ~keeper->current.fingerprints.known & ~keeper->disturbed;
	keeper->renewed = (struct baseline){
		.fingerprints.size = keeper->current.fingerprints.size,
		.verified_to = verifier_progress(volume),
		.suspect = volume->verifier.required && volume->blocks.unverified,
	};
	/* Blocks count as verified only once the dropping of those that differed is durable. */
	keeper->ticket = keeper->renewed.verified_to == keeper->current.verified_to
				 ? 0
				 : volume->cache->journal.last_with_deltas;
	keeper->state = RENEWAL_READING;
	io_start_device_call(&keeper->io, &volume->disk, read_disk, disk_read, keeper);
}

static void end_renewal(struct volume *volume)
{
	struct baseline_keeper *keeper = &volume->baseline;
	struct baseline *current = &keeper->current;
	const struct baseline *renewed = &keeper->renewed;

	if (!(keeper->disturbed & THE_STAMP)) {
		keeper->intruded |=
			stamp_compare(&current->stamp, &renewed->stamp) == STAMP_WRITTEN;
		current->stamp = renewed->stamp;
		current->stamp.proves &= !keeper->intruded;
	}
	fingerprints_merge(&current->fingerprints, &renewed->fingerprints, ~keeper->disturbed);
	current->verified_to = renewed->verified_to;
	current->suspect = renewed->suspect;
	keeper->guarded |= known(current);
	keeper->state = RENEWAL_IDLE;
	store(volume);
	if (!keeper->closing && !volume->cache->failed)
		superblock_writer_request(volume->cache);
	cache_wake(volume->cache);
}

static bool is_due(const struct volume *volume)
{
	const struct baseline_keeper *keeper = &volume->baseline;
	uint64_t progress = verifier_progress(volume);
	bool verified_more = progress != keeper->current.verified_to;
	uint64_t now_ns = volume->cache->now_ns;

	if ((!keeper->outdated && !verified_more) || volume->state != VOLUME_CACHED ||
	    !keeper->current.fingerprints.size ||
	    keeper->allowance_ns > now_ns + RENEWAL_BURST * RENEWAL_INTERVAL_NS)
		return false;
	if (now_ns - keeper->renewed_ns >= BUSY_RENEWAL_NS &&
	    (verified_more || keeper->current.fingerprints.known != ALL_FINGERPRINTS))
		return true;
	return (keeper->outdated || progress == ALL_VERIFIED) &&
	       TAILQ_EMPTY(&volume->disk_owners) && now_ns - keeper->written_ns >= QUIET_NS;
}

void baseline_advance(struct volume *volume)
{
	struct baseline_keeper *keeper = &volume->baseline;
	struct cache *cache = volume->cache;
	int result;

	if (!STAILQ_EMPTY(&keeper->held))
		release_writes(volume);
	switch (keeper->state) {
	case RENEWAL_IDLE:
		if (!is_due(volume))
			break;
		keeper->allowance_ns =
			MAX(keeper->allowance_ns, cache->now_ns) + RENEWAL_INTERVAL_NS;
		begin_renewal(volume);
		break;
	case RENEWAL_FLUSHING:
		result = rounds_result(&volume->flush.flushes, keeper->ticket);
		if (!result)
			start_reading(volume);
		else if (result != -EINPROGRESS)
			keeper->state = RENEWAL_IDLE;
		break;
	case RENEWAL_READING:
		break;
	case RENEWAL_JOURNALING:
		if (cache_await_barrier(cache, keeper->ticket))
			end_renewal(volume);
		break;
	}
}

int baseline_close(struct volume *volume)
{
	struct baseline_keeper *keeper = &volume->baseline;

	if (keeper->state != RENEWAL_IDLE || volume->verifier.state != VERIFIER_IDLE)
		return STEP_AGAIN;
	/* Clean blocks that the disk has lost may still be cached. */
	keeper->intruded |= volume->verifier.cut.count || volume->writable.missing;
	if (keeper->closing || volume->cache->failed || !volume->record->used ||
	    !keeper->current.fingerprints.size)
		return STEP_NEXT;
	keeper->closing = true;
	begin_renewal(volume);
	return STEP_AGAIN;
}
