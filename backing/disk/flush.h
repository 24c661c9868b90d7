/*
 * Flushes a volume's disk. A block that matches the disk counts as clean only after a flush, since
 * until then the disk may lose its copy. Such blocks wait here, marked with their flush's parity.
 *
 * A disk reports a failed flush once, and may have lost any write that it had not made durable,
 * also one that came after the flush began. So a failure casts doubt on:
 *   blocks that wait for this flush or the next: dirty ones stay dirty, and copies are dropped;
 *   transfers under way, which see that `failures` has changed;
 *   writes that a host was told about and that only the disk had. Their ranges become `doubtful`,
 *   and no SYNC succeeds until they are written again or the operator accepts the loss.
 */
#pragma once

#include "backing/disk/extents.h"
#include "backing/io/io.h"
#include "backing/core/rounds.h"

struct volume;

struct slot_list {
	uint32_t *slots;
	size_t count, size;
};

struct disk_flush {
	struct rounds flushes;
	uint64_t writes, flushing_writes, flushed_writes; /* counts of ended disk writes */
	uint64_t acknowledged_writes; /* the count at the last one that a host was told about */
	bool unreported; /* a flush failed with such writes at stake, and no SYNC has said so */
	uint32_t failures;
	int error;		     /* of the last flush */
	struct extents unflushed[2]; /* such writes, by their flush's parity */
	struct extents doubtful;

	struct slot_list waiting[2];
	size_t applied; /* of the list whose flush ended last */
	size_t spoiled; /* this many at the head of the next list were written before a failure */
	uint64_t waiting_since_ns;
	struct io io;
};

void disk_flush_destroy(struct disk_flush *flush);
size_t disk_flush_memory(const struct disk_flush *flush);

static inline bool disk_flush_is_flushed(const struct disk_flush *flush)
{
	return flush->flushed_writes == flush->writes;
}

/* How many blocks wait for a flush, at most. */
static inline size_t disk_flush_waiting(const struct disk_flush *flush)
{
	return flush->waiting[0].count + flush->waiting[1].count - flush->applied;
}

/* A host's write has taken the place of whatever was in this range. */
static inline void disk_flush_overwritten(struct disk_flush *flush, uint64_t offset,
					  uint64_t length)
{
	if (flush->doubtful.count)
		extents_remove(&flush->doubtful, offset, length);
}

/* A host is told of a write that the disk has taken and not flushed. */
void disk_flush_acknowledge(struct disk_flush *flush, uint64_t offset, uint64_t length);
/* For a SYNC: -ENOTRECOVERABLE if acknowledged writes may be lost, or else 0. */
int disk_flush_report(struct volume *volume);
/* The operator's word that the doubtful ranges may stay as they are. */
void disk_flush_accept_loss(struct disk_flush *flush);
/* The hosts start afresh, so a loss is only still reported if none has heard of it. */
void disk_flush_close(struct disk_flush *flush);
/* The disk holds this dirty or tentative block now. */
void disk_flush_add(struct volume *volume, uint32_t slot);
/* Asks for a flush if it would achieve anything. Returns a ticket for `flushes`. */
uint64_t disk_flush_request(struct disk_flush *flush);
bool disk_flush_is_idle(const struct disk_flush *flush);
void disk_flush_advance(struct volume *volume);

/* Disk errors, as requests report them. */
static inline int disk_result(int result)
{
	if (result == -ENOSPC || result == -EDQUOT)
		return -ENOSPC;
	return result < 0 ? -EIO : result;
}

/* A write has ended, so the disk needs a flush. If a host knows of it already, so does a SYNC. */
static inline void disk_flush_count_write(struct disk_flush *flush, bool acknowledged)
{
	flush->writes++;
	if (acknowledged)
		flush->acknowledged_writes = flush->writes;
}

/* Takes up what the record of a volume that has just been loaded says. */
void disk_flush_restore(struct volume *volume);
