/*
 * Writes the journal while the cache runs. A page goes through these stages, in order:
 *   sealed     its sweep is taken, and it takes no more deltas
 *   written    it and all before it are on the SSD, so they survive the death of the process
 *   completed  so is the data that their deltas describe
 *   durable    and a flush has followed, so they survive power loss
 * A host's write waits for none of them, but only until its deltas are *logged*: written, in their
 * page or in a draft of it. The copy is written behind, in batches. After a failure the journal
 * drops what it is given.
 */
#pragma once

#include "backing/metadata/drafts.h"
#include "backing/metadata/superblock.h"

#define JOURNAL_BUFFERED_PAGES 64

/* Where the journal ends. Recovery leaves all of it durable and copied. */
struct journal_head {
	uint64_t sequence;
	uint64_t swept;
};

struct buffered_page {
	struct io io; /* for a run of pages that starts here */
	uint64_t end; /* the position after its last delta */
	uint32_t data_writes;
	bool written;
};

struct journal {
	struct device *device;
	const struct geometry *geometry;
	const struct map *map;
	uint64_t seed;
	uint32_t epoch;
	int error;

	uint64_t open; /* the page that takes deltas; the rest are the last page at each stage */
	uint64_t submitted, written, completed, durable, copied;
	uint64_t swept;
	uint64_t last_with_deltas, confirmed; /* confirmed: as durable, by a later page */
	uint64_t position;		      /* after the last delta */
	uint64_t wanted_logged, wanted_written, wanted_durable, flushing_to;
	uint16_t durable_deltas, flushing_deltas; /* of the page after `durable` or `flushing_to` */
	uint64_t flushes;			  /* that have been started */
	bool flush_wanted, copy_wanted, flushing, copying;
	bool flushes_held;	  /* by the owner, while something else flushes the device */
	unsigned int page_writes; /* of drafts too */
	uint64_t flushed_ns;

	uint8_t *buffer;
	struct buffered_page pages[JOURNAL_BUFFERED_PAGES];
	struct drafts drafts;
	struct io flush_io, copy_io;
};

int journal_init(struct journal *journal, struct device *device,
		 const struct superblock *superblock, const struct map *map,
		 const struct journal_head *head);
void journal_destroy(struct journal *journal);

/* Check before each append. */
bool journal_has_room(const struct journal *journal);
/* Call it after changing the map. Returns the page that the delta went into. */
uint64_t journal_append(struct journal *journal, const struct delta *delta);
/* The data write of a delta `with_data` has ended. */
void journal_data_written(struct journal *journal, uint64_t sequence);

/* The flush that will make durable what is logged by now, with the data that has been written. */
static inline uint64_t journal_next_flush(const struct journal *journal)
{
	return journal->flushes + 1;
}

/* Each says whether the journal has come so far, and if not hurries it. Ask again after a poll. */
bool journal_await_logged(struct journal *journal, uint64_t position);
bool journal_await_flush(struct journal *journal, uint64_t flush);
bool journal_await_completed(struct journal *journal, uint64_t sequence);
bool journal_await_durable(struct journal *journal, uint64_t sequence);
/* Every delta is durable, a later page says so, and the copy has it all. */
bool journal_await_rest(struct journal *journal);
/* Like journal_await_durable(), for a page yet to come: adds pages that only sweep until then. */
bool journal_await_swept(struct journal *journal, uint64_t sequence);
bool journal_is_idle(const struct journal *journal);

/* Starts the I/O that is due. */
void journal_advance(struct journal *journal);
/* Moves along what nobody waits for. */
void journal_tick(struct journal *journal, uint64_t now_ns);

/* Something else has found the SSD to have failed. */
static inline void journal_fail(struct journal *journal, int error)
{
	journal->error = error;
}
