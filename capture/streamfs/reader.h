/*
 * The reader's insides: a view of the volume (reader.c), the blocks in that view (listing.c), and
 * records by handle (read.c) or in order (cursor.c).
 *
 * Nothing is locked against the writer. What it overwrites fails verification, and a fresh root
 * then tells expiry from damage.
 */
#pragma once

#include "capture/streamfs/writer.h"

#define READER_CACHED_PAGES 256U

struct streamfs_reader {
	struct streamfs_volume volume;	/* has no devices until an attached reader needs them */
	struct streamfs_writer *writer; /* NULL unless attached */

	/* The view. */
	uint64_t refreshes;
	struct layout_root root;
	struct placed_entry *recent; /* sorted by block; these overrule the map */
	size_t recent_count;
	struct map_page *pages[READER_CACHED_PAGES];

	/* The newest root seen, which may be ahead of the view. */
	struct layout_root latest;
	int64_t latest_read_ms;
	int64_t latest_changed_ms; /* 0 until it has */

	uint64_t grace_spent_ns; /* since the last refresh */
	uint64_t next_turn_ns;	 /* unless attached */
};

/* Part of a block. The offset and length are in whole sectors. */
struct read_extent {
	uint32_t block;
	uint32_t sequence;
	uint32_t offset;
	uint32_t length;
	uint8_t io_class;
	uint8_t *bytes;
};

/* reader.c */
int reader_connect(struct streamfs_reader *reader, struct error *error);
/* Verifies nothing. Pages that the medium cannot deliver come back as zeros. */
int reader_fetch(struct streamfs_reader *reader, const struct read_extent *extents, size_t count,
		 struct error *error);
int reader_update_latest(struct streamfs_reader *reader, struct error *error);
/* The sectors that hold bytes `start` up to `end` of a block; `bytes` is left for the caller. */
struct read_extent reader_extent(const struct streamfs_reader *reader,
				 const struct layout_address *address, uint32_t start,
				 uint32_t end);
/* Sets the message for -ESTALE or -EBADMSG, and returns that. */
int reader_report(const struct streamfs_reader *reader, int result, uint32_t block,
		  struct error *error);

/* listing.c */
#define LISTING_ALL_LANES ((1U << STREAMFS_LANES) - 1)

struct block_listing {
	const struct layout_stream *stream;
	unsigned int lanes; /* a bit for each */
	int64_t from;
	int64_t to;
	/* Optional: whether a summary that may match is worth reading. */
	bool (*wanted)(void *context, unsigned int summary);
	int (*visit)(void *context, const struct placed_entry *placed);
	void *context;

	/* Results. */
	bool outdated;		       /* a writer may have replaced some of the view's entries */
	struct layout_summary unknown; /* bounds the blocks whose owner cannot be told */
};

/* Visits, in no order, the stream's blocks that the view holds and that overlap from..to. */
int listing_run(struct streamfs_reader *reader, struct block_listing *listing, struct error *error);
/* What the view has in a block. */
int listing_find(struct streamfs_reader *reader, uint32_t block, struct layout_entry *entry,
		 struct error *error);

/* cursor.c */
/* Shows each block's bytes as the cursor enters it. For a cursor over all of a lane's payloads. */
void cursor_watch(struct streamfs_cursor *cursor,
		  void (*entered)(void *context, const struct placed_entry *placed,
				  const uint8_t *bytes),
		  void *context);
