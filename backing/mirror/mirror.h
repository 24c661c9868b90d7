/*
 * The SSD as the engine sees it: one device, made of one member or two. Every transfer between the
 * engine and an SSD passes through route.c, mirrored or not.
 *
 *  M1. A write or a flush ends only when it has ended on every member that is in service.
 *  M2. A member that fails one, or hangs, is expelled, unless it is the last current one. No write
 *      or flush ends from then on until the other's label durably says so.
 *  M3. An expelled member comes back only as a new one, by a copy of everything.
 *  M4. A read that fails, or is not intact, is tried on every member, and the bad one is mended.
 *
 * A discard goes to every member as a write does, but its failure expels none.
 *
 * So each current member is by itself a cache that a crash could have left.
 *
 * A write may end within a block if its buffer goes on to the block's end. It is lengthened to
 * whole sectors of the members.
 *
 *              mirror_join              mirror_promote
 *     NONE --------------> JOINING ----------------------> CURRENT
 *       ^                   ^   |                             |
 *       |       mirror_join |   v        mirror_expel         |
 *       +------------------- OUT <----------------------------+
 *          mirror_forget
 */
#pragma once

#include "backing/cache.h"
#include "backing/metadata/superblock.h"
#include "backing/mirror/label.h"
#include "backing/mirror/patience.h"

/* After a stall of both members, how long one may take to follow the other. */
#define MIRROR_GRACE_SECONDS 1

/* A device that is open. */
struct member {
	struct device device;
	struct mirror *mirror;
	char identity[DEVICE_IDENTITY_SIZE];
	char path[LABEL_PATH_SIZE];
	bool label_copy_is_newer, superblock_copy_is_newer;
	uint64_t mended_blocks;
	uint64_t lagged_ns;	  /* when it was last slow to answer */
	bool lags;		  /* on opening: its label is a generation behind */
	bool had_name;		  /* a path led to it when it was opened */
	bool storing;		  /* its label is being written */
	unsigned int read_errors; /* in a row */
	struct patience patience;
	struct twin_write label_write;
	void *label_bytes;
	struct member *next_retired;
};

struct mirror_request;

struct mirror {
	struct io_queue queue; /* of `device` */
	struct io_queue *below;
	struct device *device;
	struct device aside; /* the same, but outside the queue and statistics of `device` */
	const char *name;    /* the path by which it was opened */
	void (*log)(void *context, const char *message);
	/* False if the block at that offset should hold something else. */
	bool (*is_intact)(void *context, uint64_t offset, const void *data);
	void *context;

	/* Without `labelled`, the label is only in memory, and has one member. */
	struct label label;
	bool labelled;
	struct member *members[MIRROR_MEMBERS];	     /* those in service: current or joining */
	enum member_health absences[MIRROR_MEMBERS]; /* why the others are not */
	struct member *retired;			     /* closed once their I/O has ended */
	unsigned int pins;			     /* other threads that use members */
	bool growing;				     /* the joining member replaces none */
	bool superblocks_differ;
	bool found_alone; /* on opening, a member that was current was missing */

	/* Storing the labels, and then telling the host. */
	bool labels_due, storing_labels, witnessing, review_due;
	int label_error;
	bool has_witness;
	uint64_t stale_id; /* of a member that the host must hear of */
	struct {
		struct io io;
		struct label label;
		uint64_t stale_id;
	} witness;

	/* route.c */
	TAILQ_HEAD(, mirror_request) requests; /* in order of arrival */
	TAILQ_HEAD(, mirror_request) spare_requests;
	struct io_list refused; /* for want of memory */
	unsigned int repairs, waiting, last_reader;

	uint64_t mended_blocks, expulsions;
};

/* Makes `device` the mirror's, with no members yet. Closing the device closes them, and blocks. */
void mirror_init(struct mirror *mirror, struct device *device, struct io_queue *queue,
		 const char *name);
/* While it opens: leaves it with no members again, without waiting for one that hangs. */
void mirror_reset(struct mirror *mirror);

/* Every member must be so large. */
static inline void mirror_set_size(struct mirror *mirror, uint64_t size)
{
	mirror->device->size = size;
}

static inline bool mirror_is_current(const struct mirror *mirror, unsigned int index)
{
	return mirror->label.members[index].state == MEMBER_CURRENT;
}

static inline bool mirror_is_whole(const struct mirror *mirror)
{
	return mirror_is_current(mirror, 0) && mirror_is_current(mirror, 1);
}

static inline bool mirror_has_two(const struct mirror *mirror)
{
	return mirror->label.members[0].state != MEMBER_NONE &&
	       mirror->label.members[1].state != MEMBER_NONE;
}

/* It has lost a member, and has not got it back. */
static inline bool mirror_is_degraded(const struct mirror *mirror)
{
	return mirror_has_two(mirror) && !mirror_is_whole(mirror) && !mirror->growing;
}

/* The labels say what is so, or never will: see `label_error`. */
static inline bool mirror_is_settled(const struct mirror *mirror)
{
	return !mirror->labels_due && !mirror->storing_labels && !mirror->witnessing;
}

/* The current members' devices. Returns how many. */
unsigned int mirror_devices(const struct mirror *mirror, struct device *devices[MIRROR_MEMBERS]);
/* Whether that holds for any member in service. */
bool mirror_takes_discards(const struct mirror *mirror);
bool mirror_has_file(const struct mirror *mirror);
/* While it is pinned, no member is closed, so that another thread may use those devices. */
void mirror_pin(struct mirror *mirror, bool pinned);
/* The member with this path or identity, which may be NULL; or -1. */
int mirror_find(const struct mirror *mirror, const char *path, const char *identity);
void mirror_get_stats(const struct mirror *mirror, struct mirror_stats *stats);

void mirror_log(const struct mirror *mirror, const char *format, ...)
	__attribute__((format(printf, 2, 3)));

/* Changes take effect at once. mirror_advance() or mirror_store_labels() stores them. */

/* False, and nothing changes, for the last current member. `why` ends "PATH ..." in the log. */
bool mirror_expel(struct mirror *mirror, unsigned int index, enum member_health health,
		  const char *why);
/* The same for a member that has returned an error. */
bool mirror_fail(struct mirror *mirror, unsigned int index, int error);
/* Expels a member that was given up while the cache opens. False if there is none. */
bool mirror_expel_hung(struct mirror *mirror);
/* Takes over a device that is not in service, and closes it once its I/O has ended. */
void mirror_retire(struct mirror *mirror, struct member *member);
/* Closes what it can of those. False if any is left. */
bool mirror_close_retired(struct mirror *mirror);
/* For any member but the last current one. */
void mirror_forget(struct mirror *mirror, unsigned int index);
/* Takes over a blank device, in any place but that of the last current member. */
void mirror_join(struct mirror *mirror, unsigned int index, struct member *member);
/* Once the joining member durably has everything. */
void mirror_promote(struct mirror *mirror, unsigned int index);

/* Has the labels written again, changed or not. */
void mirror_renew_labels(struct mirror *mirror);

/* In each round of the poll, and at each tick. */
void mirror_advance(struct mirror *mirror);
void mirror_tick(struct mirror *mirror, uint64_t now_ns);
/* Blocks. For when no I/O is in flight. */
int mirror_store_labels(struct mirror *mirror);

/*
 * These take a read of the mirror's device, in whole blocks, and keep writes away from its range
 * while they run. They bypass the device's queue and statistics.
 */

/*
 * Reads every current member, returns each block from one where it is intact, and rewrites it on
 * the other. An error of one member fails the read only if it has several blocks.
 */
void mirror_start_mending(struct io *io);
/*
 * Copies the range to the joining member, and needs no buffer. The result is the read's. A single
 * block that cannot be read is copied as zeros, which fail its checksum.
 */
void mirror_start_copying(struct io *io);

/* member.c. All of it blocks, and is safe on any thread. */

int member_open(struct member **opened, struct io_queue *queue, const char *path,
		const struct device_open_options *options, struct error *error);
/* Takes NULL. */
void member_close(struct member *member);
/* Why it would not be found whole at the next start, to follow its path in the log; or NULL. */
const char *member_find_loss(const struct member *member);
/* Erases the superblocks and labels. */
int member_wipe(struct member *member);
/* Gives a file at least that size, with all its space. */
int member_extend(struct member *member, uint64_t size);
/* Discards the space between the offsets, if it is a block device that can. */
void member_discard(struct member *member, uint64_t from, uint64_t to);
/* May this device be overwritten, to join the cache with this label, unless that is forced? */
int member_check_unused(struct member *member, const struct label *label, struct error *error);
