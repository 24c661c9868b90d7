/*
 * A draft is the journal's open page as far as it has come: its header and deltas, without a sweep.
 * A write waits only for a draft, so a page and its copy are written once for many writes.
 *
 * Drafts take turns in a few blocks. This chooses one whose draft no crash could need.
 */
#pragma once

#include "backing/io/io.h"
#include "backing/metadata/page.h"

/* A position in the journal is the number of deltas before it, since the cache was opened. */
struct draft {
	struct io io;
	uint64_t sequence, end; /* its page, and the position after its last delta */
	bool writing;
};

struct drafts {
	struct draft blocks[DRAFT_BLOCKS];
	uint8_t *buffer;
	unsigned int next;

	/* Each is a position up to which the deltas are in pages or in a draft, and these are: */
	uint64_t submitted;
	uint64_t written;
	uint64_t flushing; /* written before the last flush began */
	uint64_t flushed;
};

int drafts_init(struct drafts *drafts);
void drafts_destroy(struct drafts *drafts);

/*
 * Makes a draft of `page`, whose deltas end at `end`. Returns it with the place, length and buffer
 * of its `io` set, or NULL while every block is needed.
 */
struct draft *drafts_make(struct drafts *drafts, const void *page, uint64_t end,
			  const struct page_header *header, uint64_t seed);
/* Call it when a page or a draft has been written. All pages up to `sequence` are, up to `end`. */
void drafts_note_progress(struct drafts *drafts, uint64_t sequence, uint64_t end);
