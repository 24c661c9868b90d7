/*
 * The inside of the cache engine: its design, its invariants, and who owns which state. cache.h is
 * its interface; the product includes this header only within backing/.
 *
 * Design
 *
 * The SSD is an array of 4 KiB slots. The map, in memory, says which block of which volume each
 * slot holds, and in what state (block/blocks.h). Each change to the map is appended to a journal
 * on the SSD as a delta, and opening a cache replays that. A policy ranks the blocks and does no
 * I/O. A cleaner writes each volume's dirty blocks to its disk in the background.
 *
 * One thread runs all this, and never waits. A request becomes a task, and an operator's command
 * a job. Both go through a table of steps. A step that cannot go on, for want of a slot or of a
 * flush, returns STEP_AGAIN and is run again later. Whoever may have ended such a wait calls
 * cache_wake(). Work that blocks goes to another thread as an IO_CALL.
 *
 * A folder calls only those in the rows below it, and scripts/check-layers refuses a circle:
 *
 *     backing/    open.c, enlarge.c, poll.c and the rest of cache.h: the files that see everything
 *     job/        attach, flush, detach, grow, release, scrub, changing members
 *     volume/     a volume's life in memory, and its failover from a failed SSD
 *     request/    read, write, bypass, sync, and admission to the cache
 *     writeback/  the cleaner, its batches, and the throttle on writers
 *     task/       the step machine, the range lock, transfers to and from the devices
 *     identity/   which disk is which, and the host's records of that
 *     ownership/  which server has the cache, and stopping when another has taken it
 *     evidence/   whether a disk was written behind the cache's back
 *     disk/       a hard disk's flushes, its load, and whether it is writable
 *     block/      entries, slots, counts, the RAM tier, discarding free slots
 *     core/       the log, the wake-up, the failed flag, volume states, the superblock writer
 *     mirror/     the SSD as one device, and the one or two members behind it
 *     metadata/   what is stored: superblock, journal, recovery
 *     policy/ io/
 *
 * Any folder may read the two structs below. Each field is listed under the folder that changes
 * it; the others call that folder, and open.c and volume_create() only set it up. A lower folder
 * with news for a higher one records it, and run_round() in poll.c dispatches it: the journal's
 * `error`, a disk flush's `failures`, the list of ended requests. Two things are shared by design.
 * The superblock is plain data, in which each folder keeps what it needs stored, and a task's
 * plans and progress belong to the steps that it runs.
 *
 * Invariants
 *
 * The first five are the crash rules of doc/cache-format.md, under the same numbers. The code cites
 * each where it enforces it, and INVARIANT() checks them in the build that the unit tests use.
 * The whole map is recounted by tests/engine/audit.c.
 *
 *  1. No write is in place: new data goes to a free slot. It is acknowledged once the data and its
 *     delta are both written. No draft is overwritten while a crash could need it.
 *  2. A slot is reused only after the delta that freed it is durable.
 *  3. The disk is written only after the journal has durably stopped calling that block clean.
 *  4. A block is called clean, and a dirty one is dropped, only after the disk has flushed it.
 *  5. The journal never runs more than `unflushed_pages` past its last flush.
 *  6. The counts in block/counts.h equal what the map holds. So only a live block changes state,
 *     and a volume's lost and leaving blocks are among its dirty ones.
 *  7. Requests that overlap, unless all only read, run one at a time in order of submission.
 *  8. Whatever writes a disk owns that range of it, and no two owners overlap.
 *  9. Once the SSD has failed, no volume is VOLUME_CACHED and nothing new is stored.
 * 10. Only a free slot is discarded, and it is not taken until the discard has ended.
 */
#pragma once

#include <errno.h>

#include "backing/cache.h"
#include "backing/writeback/cleaner.h"
#include "backing/evidence/evidence.h"
#include "backing/evidence/verifier.h"
#include "backing/identity/registration.h"
#include "backing/identity/tag.h"
#include "backing/io/ahead.h"
#include "backing/metadata/journal.h"
#include "backing/mirror/mirror.h"
#include "backing/ownership/lease.h"
#include "backing/policy/policy.h"
#include "backing/block/ram.h"
#include "backing/task/task.h"
#include "backing/core/reservation.h"
#include "backing/writeback/throttle.h"
#include "backing/core/wear.h"
#include "backing/core/invariant.h"
#include "backing/core/superblock_writer.h"
#include "backing/disk/flush.h"
#include "backing/block/discard.h"
#include "backing/block/slots.h"
#include "backing/block/counts.h"
#include "backing/disk/load.h"
#include "backing/volume/failover.h"
#include "backing/disk/writable.h"

#define SECTORS_PER_BLOCK (CACHE_BLOCK_SIZE / CACHE_SECTOR_SIZE)

/* A step may also return an error, which ends the task. */
enum {
	STEP_NEXT = 0,
	STEP_LAST = 1,
	STEP_AGAIN = -EINPROGRESS, /* when its I/O has ended or, if it has none, at the next poll */
};

struct volume {
	/* volume/ */
	struct cache *cache;
	unsigned int number;
	struct volume_record *record; /* `used` is false while the volume is new or detached */
	struct device disk;
	struct ahead ahead;
	uint64_t size;
	bool read_only;
	TAILQ_ENTRY(volume) open_link;
	struct failover failover;

	/* core/ */
	enum volume_state state;

	/* block/, except for the counters of accesses, which request/ adds to */
	struct volume_blocks blocks;
	struct class_stats classes[CACHE_CLASSES];

	/* disk/ */
	struct disk_flush flush;
	struct disk_load load;
	struct writable writable;

	/* evidence/ */
	struct evidence evidence;
	struct baseline_keeper baseline;
	struct verifier verifier;

	/* identity/ */
	struct registration registration;
	struct disk_tag tag;

	/* task/ */
	struct task_list tasks;	      /* in order of submission, which is the order of locking */
	struct task_list disk_owners; /* tasks that write to the disk; they never overlap */
	unsigned int fetching_reads;

	/* writeback/ */
	struct cleaner cleaner;

	/* request/ */
	uint64_t sync_flush; /* the last flush of the SSD that a completed write needs */

	/* job/ */
	struct cache_job *job, attach_job;
	struct attachment *attachment;
	struct walk walk;
	uint64_t grown_from;
	bool draining;	/* writes go through, and every dirty block is cleaned */
	bool detaching; /* and nothing enters the cache */
};

struct cache {
	/* open.c and poll.c */
	char *path;
	struct cache_open_options options;
	struct io_queue *queue;
	struct policy *policy;
	uint64_t now_ns, ticked_ns;
	bool closing;

	/* mirror/ */
	struct mirror mirror;
	struct device ssd; /* takes reads, writes and flushes, only on the engine's thread */

	/* metadata/ */
	struct superblock superblock;
	struct journal journal;

	/* core/ */
	bool again; /* see cache_wake() */
	bool failed;
	uint64_t failed_ns;
	struct superblock_writer superblock_writer;
	struct reservation reservation;
	struct wear wear;

	/* ownership/ */
	struct lease lease;

	/* block/ */
	struct map map;
	struct slots slots;
	struct discarder discarder;
	struct cache_blocks blocks;
	struct ram ram;
	struct unverified_slots unverified;
	struct slot_watch watch;

	/* task/ */
	struct task_queue waiting;

	/* writeback/ */
	struct throttle throttle;

	/* request/ */
	struct cache_request *done, **done_tail;
	uint64_t answered_blocks; /* of tasks that go on after their request has ended */

	/* volume/ */
	struct volume *volumes[CACHE_MAX_VOLUMES];
	TAILQ_HEAD(, volume) open_volumes;

	/* job/ */
	struct cache_job *jobs;
	struct scrub *scrub;
	char identity[DEVICE_IDENTITY_SIZE]; /* of one member */
	struct member_change *member_change;
	struct cache_job rebuild_job;
	char rebuild_path[LABEL_PATH_SIZE];

	/* Counters only, each added to where it happens. `classes` has those of forgotten volumes.
	 */
	struct cache_stats stats;
};

int cache_size_ram(struct cache *cache, uint64_t bytes);
