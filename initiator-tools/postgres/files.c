#include "initiator-tools/postgres/files.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "port/pg_bitutils.h"
#include "utils/hsearch.h"
#include "utils/memutils.h"

#include "classifier/class.h"
#include "common/clock.h"
#include "initiator-tools/postgres/settings.h"

/* Passes only sample short statements, so a probed file keeps its class for a while. */
#define LINGER_NS (10 * NS_PER_SECOND)
/* A WAL segment that is not at its path may have just been renamed, and be about to be written. */
#define RENAME_NS NS_PER_SECOND
#define REMAP_INTERVAL_NS NS_PER_SECOND
#define RENEWALS_PER_LEASE 3

/* Not the path: WAL segments are renamed. Not the inode alone: its number is soon used again. */
struct file_identity {
	uint64 device, inode, born;
};

struct file {
	struct file_identity identity;
	char *path;
	int64 size, allocated;
	uint32 wanted; /* a bit for each class asked for in this pass */
	uint8 io_class;
	bool scanned; /* as well as probed */
	uint64 wanted_at;
	uint64 missed_at; /* when it was first not at its path, or 0 */

	struct hint_extents extents;
	int64 mapped_size, mapped_allocated;
	uint64 mapped_at;
};

/* What one LUN is to be told. */
struct range_batch {
	struct hint_extents by_class[CLASS_FIRST_USER][2]; /* the second: scanned */
	struct hint_extents dead;
	bool changed;
};

static HTAB *files;

bool files_examine(const char *path, struct file_facts *facts)
{
	struct statx status;

	if (statx(AT_FDCWD, path, 0, STATX_BASIC_STATS | STATX_BTIME, &status) < 0 ||
	    !S_ISREG(status.stx_mode))
		return false;
	*facts = (struct file_facts){
		.lun = luns_find(makedev(status.stx_dev_major, status.stx_dev_minor)),
		.inode = status.stx_ino,
		.size = status.stx_size,
		.allocated = status.stx_blocks * 512,
	};
	if (status.stx_mask & STATX_BTIME)
		facts->born = status.stx_btime.tv_sec * NS_PER_SECOND + status.stx_btime.tv_nsec;
	return facts->lun != NULL;
}

void files_want(const char *path, const struct file_facts *facts, uint8 io_class)
{
	struct file_identity identity = { facts->lun->device, facts->inode, facts->born };
	struct file *file;
	bool found;

	if (!lun_takes_ranges(facts->lun))
		return;
	if (!files) {
		HASHCTL control = { .keysize = sizeof(identity), .entrysize = sizeof(*file) };

		files = hash_create("pg_dss files", 256, &control, HASH_ELEM | HASH_BLOBS);
	}
	file = hash_search(files, &identity, HASH_ENTER, &found);
	if (!found)
		*file = (struct file){ .identity = identity };
	if (!file->path || strcmp(file->path, path) != 0) {
		if (file->path)
			pfree(file->path);
		file->path = MemoryContextStrdup(TopMemoryContext, path);
	}
	file->size = facts->size;
	file->allocated = facts->allocated;
	file->wanted |= 1U << io_class;
	file->missed_at = 0;
}

static void append(struct hint_extents *batch, const struct hint_extents *more)
{
	Size needed = batch->count + more->count;

	if (more->count == 0)
		return;
	if (needed > batch->capacity) {
		Size size = 2 * needed * sizeof(*batch->items);

		batch->items = batch->items ? repalloc(batch->items, size) : palloc(size);
		batch->capacity = 2 * needed;
	}
	memcpy(batch->items + batch->count, more->items, more->count * sizeof(*more->items));
	batch->count = needed;
}

static bool still_exists(struct file *file)
{
	struct file_facts facts;

	if (!files_examine(file->path, &facts) || facts.inode != file->identity.inode ||
	    facts.born != file->identity.born)
		return false;
	file->size = facts.size;
	file->allocated = facts.allocated;
	return true;
}

static uint8 class_when_missing(struct file *file, uint64 now)
{
	if (!file->missed_at)
		file->missed_at = now;
	if (file->io_class == CLASS_UPDATE && now - file->missed_at < RENAME_NS)
		return CLASS_UPDATE;
	return file->io_class == CLASS_TEMP ? CLASS_EVICT : CLASS_NONE;
}

/* The class that the file should have from now on: CLASS_NONE or CLASS_EVICT if it is to go. */
static uint8 next_class(struct file *file, const struct pg_lun *lun, uint64 now)
{
	uint8 wanted = file->wanted ? pg_rightmost_one_pos32(file->wanted) : CLASS_NONE;
	bool lingers = file->io_class >= CLASS_RANDOM1 && file->io_class <= CLASS_RANDOM5 &&
		       now - file->wanted_at < LINGER_NS;

	if (!lun_takes_ranges(lun))
		return CLASS_NONE;
	/* The target tells a scan from probes within a random range, but not the other way round.
	 */
	if (wanted != CLASS_NONE && !(wanted == CLASS_SEQUENTIAL && lingers)) {
		file->wanted_at = now;
		return wanted;
	}
	if (!still_exists(file))
		return class_when_missing(file, now);
	if (lingers || file->io_class == CLASS_TEMP || file->io_class == CLASS_UPDATE)
		return file->io_class;
	return CLASS_NONE;
}

static bool needs_mapping(const struct file *file, uint64 now)
{
	if (!file->mapped_at || file->size < file->mapped_size)
		return true;
	if (file->size == file->mapped_size && file->allocated == file->mapped_allocated &&
	    !file->extents.unplaced)
		return false;
	return file->io_class == CLASS_TEMP || file->io_class == CLASS_UPDATE ||
	       now - file->mapped_at >= REMAP_INTERVAL_NS;
}

static bool same_extents(const struct hint_extents *a, const struct hint_extents *b)
{
	return a->count == b->count &&
	       (a->count == 0 || memcmp(a->items, b->items, a->count * sizeof(*a->items)) == 0);
}

static void map(struct file *file, struct pg_lun *lun, struct range_batch *batch, uint64 now)
{
	int fd = open(file->path, O_RDONLY | O_CLOEXEC);
	struct hint_extents extents = { 0 };
	struct error error;

	if (fd < 0)
		return; /* deleted meanwhile; the next pass sees that */
	if (hint_map(lun->hints, fd, &extents, &error) < 0) {
		lun_failed(lun, &error, false);
		extents.count = 0;
	}
	close(fd);
	if (file->size == 0 && file->mapped_size > 0 && file->io_class == CLASS_TEMP)
		append(&batch->dead, &file->extents); /* a temporary table was emptied */
	batch->changed |= !same_extents(&extents, &file->extents);
	hint_extents_free(&file->extents);
	file->extents = extents;
	file->mapped_size = file->size;
	file->mapped_allocated = file->allocated;
	file->mapped_at = now;
}

static void forget(struct file *file)
{
	hint_extents_free(&file->extents);
	pfree(file->path);
	hash_search(files, &file->identity, HASH_REMOVE, NULL);
}

static void sync_file(struct file *file, struct pg_lun *lun, struct range_batch *batch, uint64 now)
{
	uint8 io_class = next_class(file, lun, now);
	bool scanned = io_class != CLASS_SEQUENTIAL && (file->wanted & (1U << CLASS_SEQUENTIAL));

	batch->changed |= io_class != file->io_class || scanned != file->scanned;
	if (io_class == CLASS_EVICT)
		append(&batch->dead, &file->extents);
	if (io_class == CLASS_NONE || io_class == CLASS_EVICT) {
		forget(file);
		return;
	}
	file->io_class = io_class;
	file->scanned = scanned;
	file->wanted = 0;
	if (!file->missed_at && needs_mapping(file, now))
		map(file, lun, batch, now);
	append(&batch->by_class[io_class][scanned], &file->extents);
	lun->status->files += !file->missed_at;
}

static int replace_ranges(struct pg_lun *lun, const struct range_batch *batch, struct error *error)
{
	/* A target that runs out of room keeps the first. */
	static const uint8 order[] = {
		CLASS_UPDATE,  CLASS_TEMP,    CLASS_RANDOM1, CLASS_RANDOM2,
		CLASS_RANDOM3, CLASS_RANDOM4, CLASS_RANDOM5, CLASS_SEQUENTIAL,
	};
	struct hint_group groups[2 * lengthof(order)];
	size_t count = 0;

	for (size_t i = 0; i < lengthof(order); i++) {
		unsigned int io_class = order[i];
		/* Rule 4: a write to a table is an update, however the table is being read. */
		unsigned int flags = io_class == CLASS_UPDATE ? HINT_LOG
				     : io_class == CLASS_TEMP ? 0
							      : HINT_READS_ONLY;

		for (int scanned = 0; scanned < 2; scanned++)
			if (batch->by_class[io_class][scanned].count)
				groups[count++] = (struct hint_group){
					&batch->by_class[io_class][scanned],
					io_class | flags | (scanned ? HINT_SCANNED : 0),
				};
	}
	return hint_replace(lun->hints, groups, count, settings.lease_seconds, error);
}

static void send_batch(struct pg_lun *lun, const struct range_batch *batch, uint64 now)
{
	uint64 renewal_ns = settings.lease_seconds * NS_PER_SECOND / RENEWALS_PER_LEASE;
	bool renew = lun->status->files && (!lun->sent_at || now - lun->sent_at >= renewal_ns);
	struct error error;
	int result = 0;

	if (lun->broken || !lun->status->routes.ranges.works)
		return;
	/* A dead file's sectors may be another's by now, so they go first. */
	if (batch->dead.count)
		result = hint_evict(lun->hints, &batch->dead, &error);
	if (result == 0 && (batch->changed || batch->dead.count || renew)) {
		result = replace_ranges(lun, batch, &error);
		lun->sent_at = now;
		lun->ever_sent = true;
	}
	/* A full table is no reason to start over. */
	if (result < 0)
		lun_failed(lun, &error, result != -ENOSPC);
}

void files_sync_ranges(uint64 now)
{
	struct range_batch *batches;
	HASH_SEQ_STATUS scan;
	struct file *file;
	struct pg_lun *lun;
	int count = 0;

	if (!files)
		return;
	while ((lun = luns_at(count))) {
		lun->status->files = 0;
		count++;
	}
	batches = palloc0(count * sizeof(*batches));
	hash_seq_init(&scan, files);
	while ((file = hash_seq_search(&scan))) {
		lun = luns_find(file->identity.device);
		if (lun)
			sync_file(file, lun, &batches[lun - luns_at(0)], now);
		else
			forget(file);
	}
	for (int i = 0; i < count; i++)
		send_batch(luns_at(i), &batches[i], now);
}
