/* Reading by handle. A good handle needs no metadata: its pieces' checksums certify it. */
#include <stdlib.h>
#include <string.h>

#include "capture/streamfs/reader.h"

#define GROUP_PARTS 256U
#define GROUP_BYTES (4U << 20)
/* Reading across a hole this small is cheaper than another request. */
#define MERGE_DISTANCE 1024U

/* The bytes of a block that a part needs: either its pieces or their checksums. */
struct need {
	struct layout_address address;
	uint32_t start;
	uint32_t end;
	size_t extent;
};

struct group {
	struct streamfs_part *parts[GROUP_PARTS];
	size_t count;
	uint64_t bytes;
	struct need needs[2 * GROUP_PARTS]; /* two for each part */
	struct need *sorted[2 * GROUP_PARTS];
	struct read_extent extents[2 * GROUP_PARTS];
	size_t extent_count;
	bool has_latest_root;
};

static uint32_t end_of_record(const struct layout_address *address)
{
	return address->offset + layout_record_size(address->length);
}

/* Whether the view could hold the record. No I/O. */
static bool is_plausible(const struct streamfs_reader *reader, struct streamfs_handle handle)
{
	const struct layout_label *label = &reader->volume.label;
	struct layout_address address = layout_unpack_handle(handle);

	if (root_has_expired(&reader->root, handle) || address.block >= geometry_blocks(label) ||
	    address.offset < LAYOUT_BLOCK_HEADER || !address.length ||
	    end_of_record(&address) > label->block_size)
		return false;

	struct streamfs_handle last = reader->root.streams[address.slot].lanes[address.lane].last;

	return streamfs_handle_is_set(last) && streamfs_handle_compare(handle, last) <= 0;
}

/* A record that was never there lies across the good records of its block, or beyond them. */
static int diagnose_by_block(struct streamfs_reader *reader, const struct layout_address *address,
			     const struct layout_entry *entry, struct error *error)
{
	const struct layout_label *label = &reader->volume.label;
	struct read_extent extent = reader_extent(reader, address, 0, entry->used);
	struct streamfs_record record;
	int verdict = -EBADMSG;

	extent.bytes = device_buffer(extent.length);
	if (!extent.bytes)
		return out_of_memory(error);

	int result = reader_fetch(reader, &extent, 1, error);

	for (uint32_t offset = LAYOUT_BLOCK_HEADER;
	     !result &&
	     map_find_record(label, address->block, entry, extent.bytes, &offset, &record);
	     offset += layout_record_size(record.length))
		if (offset < end_of_record(address) &&
		    offset + layout_record_size(record.length) > address->offset &&
		    (offset != address->offset || record.length != address->length))
			verdict = -ESTALE;
	free(extent.bytes);
	return result ? result : reader_report(reader, verdict, address->block, error);
}

/* Says why a record failed verification. */
static int diagnose(struct streamfs_reader *reader, struct group *group,
		    struct streamfs_handle handle, struct error *error)
{
	struct layout_address address = layout_unpack_handle(handle);
	struct layout_entry entry;
	int result = group->has_latest_root ? 0 : reader_update_latest(reader, error);

	if (result)
		return result;
	group->has_latest_root = true;
	if (root_has_expired(&reader->latest, handle))
		return reader_report(reader, -ESTALE, address.block, error);
	result = listing_find(reader, address.block, &entry, error);
	if (result)
		return result;
	if (entry.lane == LAYOUT_LANE_UNKNOWN)
		return reader_report(reader, -EBADMSG, address.block, error);

	struct streamfs_handle expected =
		layout_handle_at(address.block, &entry, address.offset, address.length);

	if (memcmp(&expected, &handle, sizeof(handle)) != 0 || end_of_record(&address) > entry.used)
		return reader_report(reader, -ESTALE, address.block, error);
	return diagnose_by_block(reader, &address, &entry, error);
}

static void add_to_group(struct group *group, struct streamfs_part *part)
{
	struct layout_address address = layout_unpack_handle(part->handle);
	uint32_t first = part->offset / STREAMFS_PIECE_SIZE;
	uint32_t end = layout_round_up(part->offset + part->length, STREAMFS_PIECE_SIZE);
	uint32_t payload = address.offset + LAYOUT_RECORD_HEADER;
	uint32_t checksums = address.offset + layout_checksums_offset(address.length);
	struct need *needs = &group->needs[2 * group->count];

	needs[0] = (struct need){
		.address = address,
		.start = payload + first * STREAMFS_PIECE_SIZE,
		.end = payload + (end < address.length ? end : address.length),
	};
	needs[1] = (struct need){
		.address = address,
		.start = checksums + first * sizeof(uint64_t),
		.end = checksums + end / STREAMFS_PIECE_SIZE * sizeof(uint64_t),
	};
	group->parts[group->count++] = part;
	group->bytes += part->length;
}

static int by_position(const void *one, const void *other)
{
	const struct need *first = *(struct need *const *)one;
	const struct need *second = *(struct need *const *)other;

	if (first->address.block != second->address.block)
		return first->address.block < second->address.block ? -1 : 1;
	return (first->start > second->start) - (first->start < second->start);
}

static bool merge(struct read_extent *into, const struct read_extent *next)
{
	if (into->block != next->block || into->sequence != next->sequence ||
	    next->offset > into->offset + into->length + MERGE_DISTANCE)
		return false;
	if (next->offset + next->length > into->offset + into->length)
		into->length = next->offset + next->length - into->offset;
	return true;
}

/* Returns the buffer that holds all the extents. */
static uint8_t *plan_extents(const struct streamfs_reader *reader, struct group *group)
{
	size_t count = 0;
	size_t size = 0;

	for (size_t i = 0; i < 2 * group->count; i++)
		group->sorted[i] = &group->needs[i];
	qsort(group->sorted, 2 * group->count, sizeof(struct need *), by_position);
	for (size_t i = 0; i < 2 * group->count; i++) {
		struct need *need = group->sorted[i];
		struct read_extent extent =
			reader_extent(reader, &need->address, need->start, need->end);

		if (!count || !merge(&group->extents[count - 1], &extent))
			group->extents[count++] = extent;
		need->extent = count - 1;
	}
	group->extent_count = count;
	for (size_t i = 0; i < count; i++)
		size += group->extents[i].length;

	uint8_t *buffer = device_raw_buffer(size);

	size = 0;
	for (size_t i = 0; buffer && i < count; i++) {
		group->extents[i].bytes = buffer + size;
		size += group->extents[i].length;
	}
	return buffer;
}

static const uint8_t *bytes_of(const struct group *group, const struct need *need)
{
	const struct read_extent *extent = &group->extents[need->extent];

	return extent->bytes + (need->start - extent->offset);
}

static int deliver(struct streamfs_reader *reader, struct group *group, size_t index,
		   struct error *error)
{
	const struct streamfs_part *part = group->parts[index];
	const struct need *pieces = &group->needs[2 * index];
	const uint8_t *bytes = bytes_of(group, pieces);

	if (!layout_verify_pieces(&reader->volume.label, part->handle,
				  part->offset / STREAMFS_PIECE_SIZE, bytes,
				  pieces->end - pieces->start, bytes_of(group, pieces + 1)))
		return diagnose(reader, group, part->handle, error);
	memcpy(part->buffer, bytes + part->offset % STREAMFS_PIECE_SIZE, part->length);
	return 0;
}

/* Keeps the first failure, in the order of the parts, and its message. */
struct outcome {
	const struct streamfs_part *first_failed;
	struct error *error;
};

static void finish_part(struct outcome *outcome, struct streamfs_part *part, int result,
			const struct error *error)
{
	part->result = result;
	if (!result || (outcome->first_failed && outcome->first_failed < part))
		return;
	outcome->first_failed = part;
	if (outcome->error)
		*outcome->error = *error;
}

static void read_group(struct streamfs_reader *reader, struct group *group, struct outcome *outcome)
{
	struct error error;
	uint8_t *buffer = plan_extents(reader, group);
	int result = buffer ? reader_fetch(reader, group->extents, group->extent_count, &error)
			    : out_of_memory(&error);

	group->has_latest_root = false;
	for (size_t i = 0; i < group->count; i++)
		finish_part(outcome, group->parts[i],
			    result ? result : deliver(reader, group, i, &error), &error);
	free(buffer);
	group->count = 0;
	group->bytes = 0;
}

static int check_part(const struct streamfs_reader *reader, const struct streamfs_part *part,
		      struct error *error)
{
	uint32_t length = streamfs_handle_length(part->handle);

	if (!is_plausible(reader, part->handle))
		return reader_report(reader, -ESTALE, 0, error);
	if (part->offset > length || part->length > length - part->offset)
		return error_set(error, -ERANGE, "%u bytes at %u are beyond a record of %u",
				 part->length, part->offset, length);
	return 0;
}

int streamfs_read_parts(struct streamfs_reader *reader, struct streamfs_part *parts, size_t count,
			struct error *error)
{
	struct outcome outcome = { .error = error };
	struct group *group = malloc(sizeof(*group));

	if (!group) {
		for (size_t i = 0; i < count; i++)
			parts[i].result = -ENOMEM;
		return out_of_memory(error);
	}
	group->count = 0;
	group->bytes = 0;
	for (size_t i = 0; i < count; i++) {
		struct error refusal;
		int result = check_part(reader, &parts[i], &refusal);

		if (result || !parts[i].length)
			finish_part(&outcome, &parts[i], result, &refusal);
		else
			add_to_group(group, &parts[i]);
		if (group->count &&
		    (group->count == GROUP_PARTS || group->bytes >= GROUP_BYTES || i + 1 == count))
			read_group(reader, group, &outcome);
	}
	free(group);
	return outcome.first_failed ? outcome.first_failed->result : 0;
}

int streamfs_read(struct streamfs_reader *reader, struct streamfs_handle handle, uint32_t offset,
		  uint32_t length, void *buffer, struct error *error)
{
	struct streamfs_part part = { handle, offset, length, buffer, 0 };

	return streamfs_read_parts(reader, &part, 1, error);
}
