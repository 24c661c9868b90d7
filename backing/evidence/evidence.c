#include <stdlib.h>

#include "backing/evidence/sample.h"

/* On another thread, while nothing else looks at the evidence. */
static int read_disk(struct io *io)
{
	struct evidence *evidence = io->context;
	const struct baseline *stored = &evidence->stored;
	struct baseline *seen = &evidence->seen;

	stamp_take(io->device, false, &seen->stamp);
	evidence->stamp = stamp_compare(&stored->stamp, &seen->stamp);
	if (evidence->stamp == STAMP_UNTOUCHED) {
		*seen = *stored;
		return 0;
	}
	fingerprints_read(&seen->fingerprints, io->device, ALL_FINGERPRINTS);

	struct fingerprints as_before = seen->fingerprints;

	if (stored->fingerprints.size < as_before.size) {
		as_before.size = stored->fingerprints.size;
		fingerprints_read(&as_before, io->device, stored->fingerprints.known);
	}
	if (stored->fingerprints.size == as_before.size)
		evidence->content = fingerprints_compare(&stored->fingerprints, &as_before);
	return 0;
}

static void disk_read(struct io *io, int result)
{
	struct evidence *evidence = io->context;

	(void)result;
	evidence->state = EVIDENCE_READ;
}

/* A process that was killed may have left writes in the disk's own cache. */
static int request_flush(struct volume *volume)
{
	struct evidence *evidence = &volume->evidence;

	*evidence = (struct evidence){ .state = EVIDENCE_FLUSHING };
	disk_flush_count_write(&volume->flush, true);
	evidence->flush_ticket = disk_flush_request(&volume->flush);
	return STEP_AGAIN;
}

static int start_reading(struct volume *volume)
{
	struct evidence *evidence = &volume->evidence;
	int result = rounds_result(&volume->flush.flushes, evidence->flush_ticket);

	if (result == -EINPROGRESS)
		return STEP_AGAIN;
	evidence->flushed = !result;
	baseline_load(volume, &evidence->stored);
	evidence->seen.fingerprints.size = volume->size;
	evidence->state = EVIDENCE_READING;
	io_start_device_call(&evidence->io, &volume->disk, read_disk, disk_read, evidence);
	return STEP_AGAIN;
}

/* Format version 1 kept only a file's time, which a power cut may have set back. */
static bool is_newer_than_record(const struct volume *volume)
{
	const struct volume_record *record = volume->record;

	return !record->fields[RECORD_EVIDENCE].length && record->modified_ns &&
	       volume->disk.modified_ns > record->modified_ns && volume->size == record->size;
}

static int start_sampling(struct volume *volume)
{
	struct evidence *evidence = &volume->evidence;

	evidence->state = EVIDENCE_IDLE;
	if (is_newer_than_record(volume))
		evidence->stamp = STAMP_WRITTEN;
	if (evidence->stamp == STAMP_UNTOUCHED || volume->blocks.cached == volume->blocks.dirty)
		return STEP_NEXT;
	evidence->sample = sample_start(volume, evidence->stored.verified_to);
	if (!evidence->sample)
		return -ENOMEM;
	evidence->state = EVIDENCE_SAMPLING;
	cache_wake(volume->cache);
	return STEP_AGAIN;
}

static int await_sample(struct evidence *evidence)
{
	if (evidence->sample->pending)
		return STEP_AGAIN;
	if (evidence->sample->differs)
		evidence->content = CONTENT_DIFFERS;
	free(evidence->sample);
	evidence->sample = NULL;
	evidence->state = EVIDENCE_IDLE;
	return STEP_NEXT;
}

int evidence_gather(struct volume *volume)
{
	switch (volume->evidence.state) {
	case EVIDENCE_FLUSHING:
		return start_reading(volume);
	case EVIDENCE_READING:
		return STEP_AGAIN;
	case EVIDENCE_READ:
		return start_sampling(volume);
	case EVIDENCE_SAMPLING:
		return await_sample(&volume->evidence);
	default:
		return request_flush(volume);
	}
}

static void begin_marking(struct volume *volume, enum trust trust)
{
	const struct baseline *stored = &volume->evidence.stored;
	bool required = trust == TRUST_SUSPECT || stored->suspect;
	uint64_t first = trust == TRUST_ALL ? stored->verified_to : 0;

	if (!required && volume->cache->superblock.settings.trust_clean)
		first = ALL_VERIFIED;
	verifier_begin(volume, first, required);
	volume->evidence.state = EVIDENCE_MARKING;
}

int evidence_accept(struct volume *volume, enum trust trust)
{
	struct evidence *evidence = &volume->evidence;
	struct baseline *seen = &evidence->seen;

	if (evidence->state != EVIDENCE_MARKING)
		begin_marking(volume, trust);

	int result = verifier_mark(volume);

	if (result == STEP_AGAIN)
		return result;
	evidence->state = EVIDENCE_IDLE;
	if (result)
		return result;
	/* A power cut could still take back what was read. */
	if (!evidence->flushed)
		*seen = (struct baseline){ .fingerprints.size = volume->size };
	seen->verified_to = verifier_progress(volume);
	seen->suspect = volume->verifier.required && volume->blocks.unverified;
	baseline_set(volume, seen);
	return STEP_NEXT;
}
