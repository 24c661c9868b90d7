#include "capture/streamfs/walk.h"

#include <stdlib.h>
#include <string.h>

#define FIRST_CAPACITY 16U
#define BLOCKS_PER_PASS 4096U

int walk_init(struct lane_walk *walk, struct streamfs_reader *reader,
	      const struct streamfs_selection *selection, struct error *error)
{
	const struct layout_stream *stream = root_stream(&reader->root, selection->stream);

	if (!stream || selection->lane >= STREAMFS_LANES)
		return error_set(error, -ENOENT, "the volume has no such stream");
	*walk = (struct lane_walk){
		.reader = reader,
		.selection = *selection,
		.refreshes = reader->refreshes,
		.next_sequence = stream->lanes[selection->lane].tail,
	};
	if (!root_has_expired(&reader->root, selection->after)) {
		struct layout_address after = layout_unpack_handle(selection->after);

		walk->next_sequence = root_sequence(stream, &after);
	}
	return 0;
}

void walk_destroy(struct lane_walk *walk)
{
	free(walk->blocks);
}

static int by_sequence(const void *one, const void *other)
{
	uint64_t first = ((const struct placed_entry *)one)->entry.sequence;
	uint64_t second = ((const struct placed_entry *)other)->entry.sequence;

	return (first > second) - (first < second);
}

static void keep_oldest(struct lane_walk *walk)
{
	if (walk->count)
		qsort(walk->blocks, walk->count, sizeof(*walk->blocks), by_sequence);
	if (walk->count > BLOCKS_PER_PASS) {
		walk->limit = walk->blocks[BLOCKS_PER_PASS - 1].entry.sequence + 1;
		walk->count = BLOCKS_PER_PASS;
	}
}

static void note_range(struct lane_walk *walk, const struct placed_entry *placed)
{
	unsigned int summary = geometry_summary(&walk->reader->volume.label, placed->block);
	uint64_t sequence = placed->entry.sequence;

	if (!walk->ranges[summary].end || sequence < walk->ranges[summary].first)
		walk->ranges[summary].first = sequence;
	if (sequence >= walk->ranges[summary].end)
		walk->ranges[summary].end = sequence + 1;
}

static int collect(void *context, const struct placed_entry *placed)
{
	struct lane_walk *walk = context;

	note_range(walk, placed);
	if (walk->count == 2 * BLOCKS_PER_PASS)
		keep_oldest(walk);
	if (!placed->entry.records || placed->entry.sequence < walk->next_sequence ||
	    placed->entry.sequence >= walk->limit)
		return 0;
	if (walk->count == walk->capacity) {
		size_t capacity = walk->capacity ? 2 * walk->capacity : FIRST_CAPACITY;
		struct placed_entry *blocks = reallocarray(walk->blocks, capacity, sizeof(*blocks));

		if (!blocks)
			return -ENOMEM;
		walk->blocks = blocks;
		walk->capacity = capacity;
	}
	walk->blocks[walk->count++] = *placed;
	return 0;
}

static bool is_wanted(void *context, unsigned int summary)
{
	const struct lane_walk *walk = context;

	return !walk->ranges_known || (walk->ranges[summary].end > walk->next_sequence &&
				       walk->ranges[summary].first < walk->limit);
}

static void note_loss(const struct lane_walk *walk, struct walk_loss *loss, int cause,
		      int64_t min_time, int64_t max_time)
{
	const struct streamfs_selection *selection = &walk->selection;

	if (min_time < selection->from)
		min_time = selection->from;
	if (max_time > selection->to)
		max_time = selection->to;
	if (min_time <= max_time)
		*loss = (struct walk_loss){ cause, min_time, max_time };
}

/* An entry is replaced only after a root has given its block up, so a later root tells of it. */
static int note_expiry(struct lane_walk *walk, struct error *error)
{
	int result = reader_update_latest(walk->reader, error);
	const struct layout_stream *stream =
		root_stream(&walk->reader->latest, walk->selection.stream);

	if (result)
		return result;
	if (!stream) {
		note_loss(walk, &walk->expired, -ESTALE, INT64_MIN, INT64_MAX);
		walk->count = 0;
		walk->limit = UINT64_MAX;
		return 0;
	}

	uint64_t tail = stream->lanes[walk->selection.lane].tail;
	size_t gone = 0;

	if (tail <= walk->next_sequence)
		return 0;

	int64_t last_time = stream->expired_time;

	for (; gone < walk->count && walk->blocks[gone].entry.sequence < tail; gone++)
		if (walk->blocks[gone].entry.max_time > last_time)
			last_time = walk->blocks[gone].entry.max_time;
	note_loss(walk, &walk->expired, -ESTALE, INT64_MIN, last_time);
	walk->count -= gone;
	if (gone)
		memmove(walk->blocks, walk->blocks + gone, walk->count * sizeof(*walk->blocks));
	return 0;
}

int walk_pass(struct lane_walk *walk, struct error *error)
{
	bool refreshed = walk->refreshes != walk->reader->refreshes;
	struct block_listing listing = {
		.stream = root_stream(&walk->reader->root, walk->selection.stream),
		.lanes = 1U << walk->selection.lane,
		.from = walk->selection.from,
		.to = walk->selection.to,
		.wanted = is_wanted,
		.visit = collect,
		.context = walk,
		.unknown = summary_empty(),
	};

	walk->count = 0;
	walk->limit = UINT64_MAX;
	walk->ranges_known &= !refreshed;

	int result = listing.stream ? listing_run(walk->reader, &listing, error) : 0;

	keep_oldest(walk);
	if (!result && (listing.outdated || refreshed))
		result = note_expiry(walk, error);
	if (result) {
		walk->count = 0;
		return result;
	}
	if (!walk->started)
		note_loss(walk, &walk->destroyed, -EBADMSG, listing.unknown.min_time,
			  listing.unknown.max_time);
	walk->refreshes = walk->reader->refreshes;
	walk->started = walk->ranges_known = true;
	walk->finished = walk->limit == UINT64_MAX;
	walk->next_sequence = walk->limit;
	return 0;
}
