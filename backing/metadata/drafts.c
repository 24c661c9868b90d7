#include "backing/metadata/drafts.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/param.h>

#include "backing/cache.h"

int drafts_init(struct drafts *drafts)
{
	*drafts = (struct drafts){ .buffer = io_allocate((size_t)DRAFT_BLOCKS * PAGE_BYTES) };
	return drafts->buffer ? 0 : -ENOMEM;
}

void drafts_destroy(struct drafts *drafts)
{
	free(drafts->buffer);
}

/* Invariant 1. A kill needs the newest draft, and a power cut the newest that has been flushed. */
static bool is_needed(const struct drafts *drafts, const struct draft *draft)
{
	return draft->end && (draft->writing || draft->end >= drafts->written ||
			      draft->end == drafts->flushing || draft->end == drafts->flushed);
}

struct draft *drafts_make(struct drafts *drafts, const void *page, uint64_t end,
			  const struct page_header *header, uint64_t seed)
{
	for (unsigned int tries = 0; tries < DRAFT_BLOCKS; tries++) {
		size_t index = drafts->next++ % DRAFT_BLOCKS;
		struct draft *draft = &drafts->blocks[index];
		uint8_t *bytes = drafts->buffer + index * PAGE_BYTES;

		if (is_needed(drafts, draft))
			continue;

		uint32_t length = page_draft(bytes, page, header, seed);

		*draft = (struct draft){
			.io.offset = DRAFT_OFFSET + index * PAGE_BYTES,
			.io.length = roundup(length, CACHE_SECTOR_SIZE),
			.io.buffer = bytes,
			.sequence = header->sequence,
			.end = end,
			.writing = true,
		};
		drafts->submitted = end;
		return draft;
	}
	return NULL;
}

void drafts_note_progress(struct drafts *drafts, uint64_t sequence, uint64_t end)
{
	drafts->written = MAX(drafts->written, end);
	/* Recovery takes a draft only if it has all the pages before it. */
	for (const struct draft *draft = drafts->blocks; draft < drafts->blocks + DRAFT_BLOCKS;
	     draft++)
		if (!draft->writing && draft->sequence == sequence + 1)
			drafts->written = MAX(drafts->written, draft->end);
}
