/* Blocking access to the journal's ring and its copy on each member, for recovery. */
#pragma once

#include "backing/io/background.h"
#include "backing/io/io.h"
#include "backing/metadata/page.h"
#include "backing/metadata/superblock.h"

#define RING_COPIES (2 * MIRROR_MEMBERS)

struct ring_copy {
	struct device *device;
	uint8_t *pages;
	uint64_t offset, length; /* what `pages` holds */
};

struct ring {
	struct device *device;
	const struct geometry *geometry;
	uint64_t seed;
	struct ring_copy copies[RING_COPIES]; /* each member's ring, and then its copy */
	unsigned int copy_count;
	struct ring_copy next; /* the first copy's next chunk, which `reader` fills */
	struct background reader;
	uint8_t *draft;
	struct device *refused;	  /* a member that failed to be mended */
	uint64_t unwritten_first; /* appended pages wait in the first copy's buffer */
	uint32_t unwritten;
	uint64_t mended;
};

enum ring_flags {
	RING_AHEAD = 1,	  /* the following pages will be read too */
	RING_BOTH = 2,	  /* read every copy even if the first is good */
	RING_MEND = 4,	  /* overwrite a copy that was read and is bad */
	RING_ANY_LAP = 8, /* whichever page has this place now */
};

/* Pages are read from the members, and appended through `device`, which writes to them all. */
int ring_init(struct ring *ring, struct device *device, struct device *const *members,
	      unsigned int member_count, const struct superblock *superblock);
void ring_destroy(struct ring *ring);

/* The page, valid until the next call, or NULL. One from before `least_epoch` is a leftover. */
const void *ring_read(struct ring *ring, uint64_t sequence, uint32_t least_epoch, int flags,
		      struct page_header *header);

static inline unsigned int ring_draft_count(const struct ring *ring)
{
	return ring->copy_count / 2 * DRAFT_BLOCKS;
}

/* One of all the members' drafts, valid until the next call, or NULL. It may be of any age. */
const void *ring_read_draft(struct ring *ring, unsigned int index, struct page_header *header);

bool ring_member_has(struct ring *ring, unsigned int member, uint64_t sequence);

/* Takes stamped pages in order. ring_sync() writes what is left to every copy, and flushes. */
int ring_append(struct ring *ring, uint64_t sequence, const void *page);
int ring_sync(struct ring *ring);
