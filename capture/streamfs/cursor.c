/* A lane's records in order, with read-ahead. */
#include <stdlib.h>

#include "capture/streamfs/walk.h"

#define READ_AHEAD_BYTES (4U << 20)
#define READ_AHEAD_BLOCKS 32U

struct streamfs_cursor {
	struct lane_walk walk;
	size_t index;	 /* of the current block in the walk */
	uint32_t offset; /* of its next record; 0 before the block is entered */

	/* What has been read: parts of the walk's blocks from `first` on. */
	struct read_extent extents[READ_AHEAD_BLOCKS];
	size_t first;
	size_t loaded;
	size_t ahead; /* doubles with each read, so that a short walk reads little */
	uint8_t *buffer;
	size_t buffer_size;

	void (*entered)(void *context, const struct placed_entry *placed, const uint8_t *bytes);
	void *context;
};

int streamfs_cursor_open(struct streamfs_reader *reader, const struct streamfs_selection *selection,
			 struct streamfs_cursor **cursor, struct error *error)
{
	struct streamfs_cursor *created = calloc(1, sizeof(*created));
	int result = created ? walk_init(&created->walk, reader, selection, error)
			     : out_of_memory(error);

	if (result) {
		free(created);
		return result;
	}
	created->ahead = 1;
	*cursor = created;
	return 0;
}

void streamfs_cursor_close(struct streamfs_cursor *cursor)
{
	if (!cursor)
		return;
	walk_destroy(&cursor->walk);
	free(cursor->buffer);
	free(cursor);
}

void cursor_watch(struct streamfs_cursor *cursor,
		  void (*entered)(void *context, const struct placed_entry *placed,
				  const uint8_t *bytes),
		  void *context)
{
	cursor->entered = entered;
	cursor->context = context;
}

static struct streamfs_handle handle_in(const struct placed_entry *placed)
{
	return layout_handle_at(placed->block, &placed->entry, LAYOUT_BLOCK_HEADER, 0);
}

static struct read_extent extent_of(const struct streamfs_cursor *cursor, size_t index,
				    uint32_t start, uint32_t end)
{
	struct layout_address address =
		layout_unpack_handle(handle_in(&cursor->walk.blocks[index]));

	return reader_extent(cursor->walk.reader, &address, start, end);
}

static int fetch(struct streamfs_cursor *cursor, size_t count, struct error *error)
{
	size_t size = 0;

	cursor->loaded = 0;
	for (size_t i = 0; i < count; i++)
		size += cursor->extents[i].length;
	if (size > cursor->buffer_size) {
		free(cursor->buffer);
		cursor->buffer_size = layout_round_up(size, 16 * LAYOUT_PAGE);
		cursor->buffer = device_raw_buffer(cursor->buffer_size);
	}
	if (!cursor->buffer) {
		cursor->buffer_size = 0;
		return out_of_memory(error);
	}
	size = 0;
	for (size_t i = 0; i < count; i++) {
		cursor->extents[i].bytes = cursor->buffer + size;
		size += cursor->extents[i].length;
	}

	int result = reader_fetch(cursor->walk.reader, cursor->extents, count, error);

	cursor->first = cursor->index;
	cursor->loaded = result ? 0 : count;
	return result;
}

/* Reads the current block from the cursor up to `end`, and with payloads the next blocks too. */
static int load(struct streamfs_cursor *cursor, uint32_t end, struct error *error)
{
	const struct lane_walk *walk = &cursor->walk;
	const struct layout_label *label = &walk->reader->volume.label;
	size_t count = 1;

	cursor->extents[0] = extent_of(cursor, cursor->index, cursor->offset, end);
	if (!walk->selection.payloads)
		return fetch(cursor, count, error);
	for (size_t next = cursor->index + 1; count < cursor->ahead && next < walk->count; next++)
		cursor->extents[count++] =
			extent_of(cursor, next, 0, walk->blocks[next].entry.used);
	if (cursor->ahead < READ_AHEAD_BLOCKS &&
	    (cursor->ahead * label->block_size < READ_AHEAD_BYTES ||
	     cursor->ahead < label->device_count))
		cursor->ahead *= 2;
	return fetch(cursor, count, error);
}

/* Points at the byte under the cursor, with all up to `end` behind it. */
static int reach(struct streamfs_cursor *cursor, uint32_t end, const uint8_t **bytes,
		 struct error *error)
{
	size_t position = cursor->index - cursor->first;

	if (position >= cursor->loaded ||
	    end > cursor->extents[position].offset + cursor->extents[position].length) {
		int result = load(cursor, end, error);

		if (result)
			return result;
		position = 0;
	}
	*bytes = cursor->extents[position].bytes +
		 (cursor->offset - cursor->extents[position].offset);
	return 0;
}

static int enter_block(struct streamfs_cursor *cursor, const struct placed_entry *placed,
		       struct error *error)
{
	struct streamfs_handle after = cursor->walk.selection.after;
	struct layout_address address = layout_unpack_handle(after);
	const uint8_t *bytes;

	if (cursor->entered) {
		int result = reach(cursor, placed->entry.used, &bytes, error);

		if (result)
			return result;
		cursor->entered(cursor->context, placed, bytes);
	}
	cursor->offset = LAYOUT_BLOCK_HEADER;
	if (streamfs_handle_is_set(after) && address.block == placed->block &&
	    address.sequence == (uint32_t)placed->entry.sequence &&
	    address.salt == placed->entry.salt)
		cursor->offset = address.offset + layout_record_size(address.length);
	return 0;
}

/* -ESTALE if the block has been given up since the view was taken, else -EBADMSG. */
static int diagnose(struct streamfs_cursor *cursor, const struct placed_entry *placed,
		    struct error *error)
{
	struct streamfs_reader *reader = cursor->walk.reader;
	bool expired = root_has_expired(&reader->latest, handle_in(placed));
	int result = expired ? 0 : reader_update_latest(reader, error);

	if (result)
		return result;
	expired = root_has_expired(&reader->latest, handle_in(placed));
	return reader_report(reader, expired ? -ESTALE : -EBADMSG, placed->block, error);
}

/* Moves to the next good header. Only the block's times can bound what lay before it. */
static int skip_bad_header(struct streamfs_cursor *cursor, const struct placed_entry *placed,
			   struct streamfs_record *record, struct error *error)
{
	const struct layout_label *label = &cursor->walk.reader->volume.label;
	const struct layout_entry *entry = &placed->entry;
	const uint8_t *bytes;
	int verdict = diagnose(cursor, placed, error);

	if (verdict == -ESTALE) {
		cursor->offset = entry->used;
	} else if (verdict == -EBADMSG) {
		int result = reach(cursor, entry->used, &bytes, error);

		if (result)
			return result;
		do {
			cursor->offset += LAYOUT_RECORD_ALIGNMENT;
			bytes += LAYOUT_RECORD_ALIGNMENT;
		} while (cursor->offset < entry->used &&
			 layout_decode_record_header(label, placed->block, entry, cursor->offset,
						     bytes, entry->used - cursor->offset, record));
	}
	*record = (struct streamfs_record){ .min_time = entry->min_time,
					    .max_time = entry->max_time };
	return verdict;
}

/* Returns 1 with a record, or 0 if the one under the cursor was not selected. */
static int next_in_block(struct streamfs_cursor *cursor, const struct placed_entry *placed,
			 struct streamfs_record *record, const void **payload, struct error *error)
{
	const struct streamfs_selection *selection = &cursor->walk.selection;
	const struct layout_label *label = &cursor->walk.reader->volume.label;
	uint32_t end = cursor->offset + LAYOUT_RECORD_HEADER;
	const uint8_t *bytes;

	if (selection->payloads || end > placed->entry.used)
		end = placed->entry.used;

	int result = reach(cursor, end, &bytes, error);

	if (result)
		return result;
	if (layout_decode_record_header(label, placed->block, &placed->entry, cursor->offset, bytes,
					end - cursor->offset, record))
		return skip_bad_header(cursor, placed, record, error);
	cursor->offset += layout_record_size(record->length);
	if (record->min_time > selection->to || record->max_time < selection->from)
		return 0;
	if (selection->payloads &&
	    !layout_verify_pieces(label, record->handle, 0, bytes + LAYOUT_RECORD_HEADER,
				  record->length, bytes + layout_checksums_offset(record->length)))
		return diagnose(cursor, placed, error);
	if (payload)
		*payload = selection->payloads ? bytes + LAYOUT_RECORD_HEADER : NULL;
	return 1;
}

static int report_loss(struct walk_loss *loss, struct streamfs_record *record, struct error *error)
{
	int cause = loss->cause;

	*record =
		(struct streamfs_record){ .min_time = loss->min_time, .max_time = loss->max_time };
	loss->cause = 0;
	error_set(error, cause,
		  cause == -ESTALE ? "records were overwritten before they could be read"
				   : "blocks are destroyed; 'hyperion check' lists what is lost");
	return cause;
}

int streamfs_cursor_next(struct streamfs_cursor *cursor, struct streamfs_record *record,
			 const void **payload, struct error *error)
{
	struct lane_walk *walk = &cursor->walk;
	int result = 0;

	while (!result) {
		if (walk->expired.cause)
			return report_loss(&walk->expired, record, error);
		if (walk->destroyed.cause)
			return report_loss(&walk->destroyed, record, error);
		if (cursor->index == walk->count && walk->finished)
			return 0;
		if (cursor->index == walk->count) {
			cursor->index = cursor->loaded = 0;
			result = walk_pass(walk, error);
		} else if (!cursor->offset) {
			result = enter_block(cursor, &walk->blocks[cursor->index], error);
		} else if (cursor->offset < walk->blocks[cursor->index].entry.used) {
			result = next_in_block(cursor, &walk->blocks[cursor->index], record,
					       payload, error);
		} else {
			cursor->index++;
			cursor->offset = 0;
		}
	}
	return result;
}
