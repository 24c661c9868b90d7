/* Verifies a whole volume, and rewrites the metadata that has a good copy elsewhere. */
#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "capture/streamfs/reader.h"

#define PAGES_PER_READ 32U
#define TEXT_SIZE 512

struct volume_check {
	const struct streamfs_check_options *options;
	struct streamfs_check_result *result;
	struct streamfs_reader *reader;
	uint64_t total_bytes;
	uint64_t done_bytes;
	uint64_t sequence_floor; /* of the stream being counted */
	uint64_t blocks;
	struct placed_entry *bad_headers;
	size_t bad_header_count;
	uint64_t other_damage; /* labels, roots and map sectors */
};

__attribute__((format(printf, 3, 4))) static void
report(struct volume_check *check, struct streamfs_finding *finding, const char *format, ...)
{
	char text[TEXT_SIZE];
	va_list arguments;

	va_start(arguments, format);
	vsnprintf(text, sizeof(text), format, arguments);
	va_end(arguments);
	if (finding->lost)
		check->result->lost_ranges++;
	else
		check->result->damaged_metadata++;

	struct streamfs_finding told = *finding;

	told.text = text;
	if (check->options->found)
		check->options->found(check->options->context, &told);
}

static int check_labels(struct volume_check *check, struct error *error)
{
	struct streamfs_volume *volume = &check->reader->volume;

	for (unsigned int i = 0; i < volume->count * LAYOUT_COPIES; i++) {
		int intact =
			volume_label_is_intact(volume, i / LAYOUT_COPIES, i % LAYOUT_COPIES, error);

		if (intact < 0)
			return intact;
		if (!intact)
			report(check, &(struct streamfs_finding){ 0 },
			       "Label %u of %s is damaged; the other copy is in use.",
			       i % LAYOUT_COPIES + 1, volume->devices[i / LAYOUT_COPIES]->name);
	}
	return 0;
}

/* A copy that a running writer was just replacing is good at the second look. */
static int check_roots(struct volume_check *check, struct error *error)
{
	struct streamfs_reader *reader = check->reader;
	struct root_copies first;
	struct root_copies second;
	int result = volume_load_root(&reader->volume, &reader->latest, &first, error);

	if (!result)
		result = volume_load_root(&reader->volume, &reader->latest, &second, error);
	for (unsigned int copy = 0; copy < LAYOUT_COPIES && !result; copy++) {
		if (!first.damaged[copy] || !second.damaged[copy])
			continue;
		report(check, &(struct streamfs_finding){ 0 },
		       "Root %u of %s is damaged%s; the other copy is in use.", copy + 1,
		       volume_name(&reader->volume),
		       reader->latest.closed ? "" : ", or was torn when its writer lost power");
	}
	return result;
}

static int check_map(struct volume_check *check, struct error *error)
{
	struct streamfs_reader *reader = check->reader;
	uint32_t blocks = map_used_blocks(&reader->volume.label, &reader->root);
	uint32_t end = (blocks + LAYOUT_PAGE_ENTRIES - 1) / LAYOUT_PAGE_ENTRIES;
	struct map_page *pages = malloc(PAGES_PER_READ * sizeof(*pages));
	int result = pages ? 0 : out_of_memory(error);

	for (uint32_t first = 0; first < end && !result; first += PAGES_PER_READ) {
		uint32_t count = end - first < PAGES_PER_READ ? end - first : PAGES_PER_READ;

		result = map_read(&reader->volume, &reader->root, first, count, pages, error);
		for (uint32_t i = 0; i < count && !result; i++)
			if (pages[i].rebuilt)
				report(check, &(struct streamfs_finding){ 0 },
				       "Page %u of the block map is damaged; the blocks' own headers are in use.",
				       first + i);
	}
	free(pages);
	return result;
}

static int count_block(void *context, const struct placed_entry *placed)
{
	struct volume_check *check = context;

	if (placed->entry.records)
		check->total_bytes += placed->entry.used;
	check->blocks += placed->entry.sequence >= check->sequence_floor;
	return 0;
}

/* Every block since the oldest data must be listed. A device that lost a write breaks that. */
static int count_stream(struct volume_check *check, const struct layout_stream *stream,
			struct error *error)
{
	struct block_listing listing = {
		.stream = stream,
		.lanes = LISTING_ALL_LANES,
		.from = INT64_MIN,
		.to = INT64_MAX,
		.visit = count_block,
		.context = check,
	};
	uint64_t expected = stream->next_sequence - stream->lanes[0].tail;

	check->sequence_floor = stream->lanes[0].tail;
	check->blocks = 0;

	int result = listing_run(check->reader, &listing, error);

	if (!result && check->blocks < expected)
		result = reader_update_latest(check->reader, error);
	if (result || check->blocks >= expected)
		return result;

	const struct layout_stream *now = root_stream(&check->reader->latest, stream->id);
	bool known = listing.unknown.min_time <= listing.unknown.max_time;

	/* The cursors report blocks that are known to be destroyed. */
	if (!known && now && now->lanes[0].tail == stream->lanes[0].tail)
		report(check,
		       &(struct streamfs_finding){ NULL, true, stream->name, 0, INT64_MIN,
						   INT64_MAX },
		       "The block map lacks %" PRIu64
		       " blocks of stream '%s'; the device lost a write.",
		       expected - check->blocks, stream->name);
	return 0;
}

static void remember_bad_header(struct volume_check *check, const struct placed_entry *placed)
{
	struct placed_entry *grown =
		reallocarray(check->bad_headers, check->bad_header_count + 1, sizeof(*grown));

	/* Without memory it stays unrepaired, and is counted so. */
	if (grown) {
		grown[check->bad_header_count++] = *placed;
		check->bad_headers = grown;
	}
}

static void check_block_header(void *context, const struct placed_entry *placed,
			       const uint8_t *bytes)
{
	struct volume_check *check = context;
	struct streamfs_reader *reader = check->reader;
	uint8_t expected[LAYOUT_BLOCK_HEADER];

	check->done_bytes += placed->entry.used;
	if (check->options->progress)
		check->options->progress(check->options->context, check->done_bytes,
					 check->total_bytes);
	layout_encode_block_header(&reader->volume.label, placed->block, &placed->entry, expected);
	if (memcmp(bytes, expected, sizeof(expected)) == 0)
		return;
	if (!reader_update_latest(reader, NULL) && !root_holds(&reader->latest, &placed->entry))
		return;
	report(check, &(struct streamfs_finding){ 0 },
	       "The header of block %u is damaged; the block map is in use.", placed->block);
	remember_bad_header(check, placed);
}

static int check_lane(struct volume_check *check, const struct layout_stream *stream,
		      unsigned int lane, struct error *error)
{
	struct streamfs_selection all = {
		.stream = stream->id,
		.lane = lane,
		.from = INT64_MIN,
		.to = INT64_MAX,
		.payloads = true,
	};
	struct streamfs_cursor *cursor;
	struct streamfs_record record;
	int result = streamfs_cursor_open(check->reader, &all, &cursor, error);

	if (result)
		return result;
	cursor_watch(cursor, check_block_header, check);
	while ((result = streamfs_cursor_next(cursor, &record, NULL, error)) != 0) {
		if (result == 1) {
			check->result->records++;
			check->result->bytes += record.length;
		} else if (result == -EBADMSG) {
			report(check,
			       &(struct streamfs_finding){ NULL, true, stream->name, lane,
							   record.min_time, record.max_time },
			       "%s of stream '%s', lane %u, %s damaged or unreadable.",
			       record.length ? "A record" : "Records", stream->name, lane,
			       record.length ? "is" : "are");
		} else if (result != -ESTALE) {
			break;
		}
	}
	streamfs_cursor_close(cursor);
	return result;
}

static int check_everything(struct volume_check *check, struct error *error)
{
	const struct layout_root *root = &check->reader->root;
	int result = check_labels(check, error);

	if (!result)
		result = check_roots(check, error);
	if (!result)
		result = check_map(check, error);
	check->other_damage = check->result->damaged_metadata;
	for (unsigned int slot = 0; slot < root->slots && !result; slot++)
		if (root->streams[slot].id)
			result = count_stream(check, &root->streams[slot], error);
	for (unsigned int slot = 0; slot < root->slots && !result; slot++)
		for (unsigned int lane = 0;
		     root->streams[slot].id && lane < root->streams[slot].lane_count && !result;
		     lane++)
			result = check_lane(check, &root->streams[slot], lane, error);
	return result;
}

static int rewrite_header(struct volume_check *check, struct lease *lease,
			  const struct placed_entry *placed, struct error *error)
{
	_Alignas(LAYOUT_PAGE) uint8_t page[LAYOUT_PAGE];
	struct streamfs_volume *volume = lease->volume;
	struct device_request request =
		volume_block_request(volume, DEVICE_READ, placed->block, 0, page, sizeof(page));
	int result = volume_run(volume, &request, 1, error);

	if (result)
		return result == -EIO ? 0 : result;
	layout_encode_block_header(&volume->label, placed->block, &placed->entry, page);
	request.action = DEVICE_WRITE;
	result = lease_renew(lease, error);
	if (result == -ENOLCK)
		return error_set(error, -EBUSY, "%s may have another writer by now; try again",
				 volume_name(volume));
	if (!result)
		result = volume_run(volume, &request, 1, error);
	check->result->repaired_metadata += !result;
	return result;
}

static int rewrite_headers(struct volume_check *check, struct streamfs_volume *volume,
			   struct error *error)
{
	struct layout_root *root = &check->reader->latest;
	struct lease lease;
	int result = lease_init(&lease, volume, error);

	if (!result)
		result = lease_acquire(&lease, error);
	if (result)
		return result;
	result = volume_load_root(volume, root, NULL, error);
	for (size_t i = 0; i < check->bad_header_count && !result; i++)
		if (root_holds(root, &check->bad_headers[i].entry))
			result = rewrite_header(check, &lease, &check->bad_headers[i], error);
	if (!result)
		result = lease_release(&lease, error);
	return result ? result : volume_flush(volume, volume->count, error);
}

static int repair(struct volume_check *check, const struct streamfs_location *location,
		  struct error *error)
{
	struct streamfs_volume volume;
	int result = 0;

	if (check->bad_header_count &&
	    (result = volume_open(&volume, location, true, error)) == 0) {
		result = rewrite_headers(check, &volume, error);
		volume_close(&volume);
	}
	if (!result && check->other_damage && (result = writer_repair(location, error)) == 0)
		check->result->repaired_metadata += check->other_damage;
	return result;
}

int streamfs_check(const struct streamfs_location *location,
		   const struct streamfs_check_options *options,
		   struct streamfs_check_result *result, struct error *error)
{
	struct volume_check check = { .options = options, .result = result };
	int status = streamfs_reader_open(location, &check.reader, error);

	*result = (struct streamfs_check_result){ 0 };
	if (status)
		return status;
	status = check_everything(&check, error);
	if (!status && options->repair)
		status = repair(&check, location, error);
	streamfs_reader_close(check.reader);
	free(check.bad_headers);
	return status;
}
