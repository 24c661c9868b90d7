/* A reader's view of the volume, and its turns at the devices. */
#include "capture/streamfs/reader.h"

#include <stdlib.h>
#include <string.h>

#define REQUESTS_PER_TURN 64U
#define ROOT_POLL_MS 1000

static void forget_view(struct streamfs_reader *reader)
{
	for (unsigned int i = 0; i < READER_CACHED_PAGES; i++) {
		free(reader->pages[i]);
		reader->pages[i] = NULL;
	}
	free(reader->recent);
	reader->recent = NULL;
	reader->recent_count = 0;
}

int reader_update_latest(struct streamfs_reader *reader, struct error *error)
{
	uint64_t before = reader->latest.commit;
	int result = 0;

	if (reader->writer)
		writer_copy_root(reader->writer, &reader->latest);
	else
		result = volume_load_root(&reader->volume, &reader->latest, NULL, error);
	reader->latest_read_ms = lease_clock_ms();
	if (reader->refreshes && reader->latest.commit != before)
		reader->latest_changed_ms = reader->latest_read_ms;
	return result;
}

/* On the device, a lane's newest entry may be ahead of the root. */
static int list_heads(const struct layout_root *root, struct placed_entry **heads, size_t *count)
{
	*heads = calloc(root->slots * STREAMFS_LANES + 1, sizeof(**heads));
	if (!*heads)
		return -ENOMEM;
	for (unsigned int i = 0; i < root->slots * STREAMFS_LANES; i++) {
		const struct layout_stream *stream = &root->streams[i / STREAMFS_LANES];
		const struct layout_lane *lane = &stream->lanes[i % STREAMFS_LANES];

		if (stream->id && root_holds(root, &lane->head))
			(*heads)[(*count)++] =
				(struct placed_entry){ lane->head_block, lane->head };
	}
	return 0;
}

int streamfs_reader_refresh(struct streamfs_reader *reader, struct error *error)
{
	struct placed_entry *recent;
	size_t count = 0;
	int result = reader->writer ? 0 : reader_update_latest(reader, error);

	if (result)
		return result;
	if (reader->writer ? writer_snapshot(reader->writer, &reader->latest, &recent, &count)
			   : list_heads(&reader->latest, &recent, &count))
		return out_of_memory(error);
	forget_view(reader);
	map_sort(recent, count);
	reader->recent = recent;
	reader->recent_count = count;
	root_copy(&reader->root, &reader->latest);
	reader->refreshes++;
	reader->grace_spent_ns = 0;
	return 0;
}

static int finish_opening(struct streamfs_reader *reader, int result,
			  struct streamfs_reader **opened, struct error *error)
{
	if (!result)
		result = streamfs_reader_refresh(reader, error);
	if (result)
		streamfs_reader_close(reader);
	else
		*opened = reader;
	return result;
}

int streamfs_reader_open(const struct streamfs_location *location, struct streamfs_reader **reader,
			 struct error *error)
{
	struct streamfs_reader *created = calloc(1, sizeof(*created));

	if (!created)
		return out_of_memory(error);
	return finish_opening(created, volume_open(&created->volume, location, false, error),
			      reader, error);
}

int streamfs_reader_attach(struct streamfs_writer *writer, struct streamfs_reader **reader,
			   struct error *error)
{
	struct streamfs_reader *created = calloc(1, sizeof(*created));

	if (!created)
		return out_of_memory(error);
	created->writer = writer;
	created->volume.label = writer->volume.label;
	created->volume.sector_size = writer->volume.sector_size;
	return finish_opening(created, 0, reader, error);
}

void streamfs_reader_close(struct streamfs_reader *reader)
{
	if (!reader)
		return;
	forget_view(reader);
	volume_close(&reader->volume);
	free(reader);
}

void streamfs_reader_info(const struct streamfs_reader *reader, struct streamfs_info *info)
{
	root_describe(&reader->volume.label, &reader->root, info);
}

int streamfs_reader_stream(const struct streamfs_reader *reader, unsigned int index,
			   struct streamfs_stream *stream)
{
	for (unsigned int slot = 0; slot < reader->root.slots; slot++) {
		const struct layout_stream *found = root_stream_in_slot(&reader->root, slot);

		if (found && index-- == 0) {
			root_describe_stream(&reader->volume.label, found, stream);
			return 0;
		}
	}
	return -ENOENT;
}

struct streamfs_traffic streamfs_reader_traffic(const struct streamfs_reader *reader)
{
	return reader->volume.traffic;
}

bool streamfs_expired(const struct streamfs_reader *reader, struct streamfs_handle handle)
{
	return root_has_expired(&reader->root, handle);
}

int reader_report(const struct streamfs_reader *reader, int result, uint32_t block,
		  struct error *error)
{
	const char *name = volume_name(reader->writer ? &reader->writer->volume : &reader->volume);

	if (result == -ESTALE)
		error_set(error, result, "%s no longer holds that record, or never did", name);
	else
		error_set(
			error, result,
			"block %u of %s is damaged or unreadable; 'hyperion check' lists what is lost",
			block, name);
	return result;
}

int reader_connect(struct streamfs_reader *reader, struct error *error)
{
	return reader->volume.count ? 0
				    : volume_clone(&reader->volume, &reader->writer->volume, error);
}

struct read_extent reader_extent(const struct streamfs_reader *reader,
				 const struct layout_address *address, uint32_t start, uint32_t end)
{
	const struct layout_stream *stream = root_stream_in_slot(&reader->root, address->slot);
	uint32_t offset = layout_round_down(start, reader->volume.sector_size);

	return (struct read_extent){
		.block = address->block,
		.sequence = address->sequence,
		.offset = offset,
		.length = layout_round_up(end, reader->volume.sector_size) - offset,
		.io_class = stream ? stream->io_class[address->lane] : DSS_SEQUENTIAL,
	};
}

/* A writer in another process asks for room through the root. Only a root that changes counts. */
static enum turn_kind await_turn(struct streamfs_reader *reader)
{
	if (reader->writer)
		return writer_await_turn(reader->writer, reader->grace_spent_ns);
	/* If the root cannot be read, the reads that follow will say why. */
	if (lease_clock_ms() - reader->latest_read_ms >= ROOT_POLL_MS)
		reader_update_latest(reader, NULL);
	if (!reader->latest_changed_ms ||
	    lease_clock_ms() - reader->latest_changed_ms > LEASE_EXPIRY_MS)
		return TURN_FREE;

	enum turn_kind kind = pace_turn_kind(reader->latest.congested, reader->latest.read_share,
					     reader->grace_spent_ns);
	uint64_t now = clock_monotonic_ns();

	if (kind == TURN_PACED && now < reader->next_turn_ns)
		poll(NULL, 0, (int)((reader->next_turn_ns - now) / NS_PER_MS) + 1);
	return kind;
}

static void end_turn(struct streamfs_reader *reader, enum turn_kind kind, uint64_t start_ns)
{
	if (kind == TURN_IN_GRACE)
		reader->grace_spent_ns += clock_monotonic_ns() - start_ns;
	else if (kind == TURN_PACED && reader->writer)
		writer_end_paced_turn(reader->writer, start_ns);
	else if (kind == TURN_PACED)
		reader->next_turn_ns =
			pace_next_turn(start_ns, clock_monotonic_ns(), reader->latest.read_share);
}

/* One bad sector must not cost the records around it. */
static int salvage(struct streamfs_reader *reader, const struct device_request *failed,
		   struct error *error)
{
	for (uint32_t done = 0; done < failed->length;) {
		struct device_request page = *failed;
		uint32_t left = failed->length - done;

		page.offset += done;
		page.buffer = (uint8_t *)page.buffer + done;
		page.length = LAYOUT_PAGE - page.offset % LAYOUT_PAGE;
		if (page.length > left)
			page.length = left;

		int result = volume_run(&reader->volume, &page, 1, error);

		if (result == -EIO)
			memset(page.buffer, 0, page.length);
		else if (result)
			return result;
		done += page.length;
	}
	return 0;
}

static int run_requests(struct streamfs_reader *reader, struct device_request *requests,
			size_t count, struct error *error)
{
	while (count) {
		enum turn_kind kind = await_turn(reader);
		size_t turn = pace_turn_size(kind, count);
		uint64_t start_ns = clock_monotonic_ns();
		int result = volume_run(&reader->volume, requests, turn, error);

		end_turn(reader, kind, start_ns);
		if (result && result != -EIO)
			return result;
		for (size_t i = 0; i < turn; i++) {
			result = requests[i].result ? salvage(reader, &requests[i], error) : 0;
			if (result)
				return result;
		}
		requests += turn;
		count -= turn;
	}
	return 0;
}

static bool copy_from_writer(struct streamfs_reader *reader, const struct read_extent *extent)
{
	if (!reader->writer || !writer_copy_block(reader->writer, extent->block, extent->sequence,
						  extent->offset, extent->length, extent->bytes))
		return false;
	reader->volume.traffic.buffered_bytes += extent->length;
	return true;
}

int reader_fetch(struct streamfs_reader *reader, const struct read_extent *extents, size_t count,
		 struct error *error)
{
	struct device_request requests[REQUESTS_PER_TURN];
	size_t queued = 0;

	for (const struct read_extent *extent = extents; extent < extents + count; extent++) {
		if (copy_from_writer(reader, extent))
			continue;

		int result = reader_connect(reader, error);

		if (!result && queued == REQUESTS_PER_TURN) {
			result = run_requests(reader, requests, queued, error);
			queued = 0;
		}
		if (result)
			return result;
		requests[queued] =
			volume_block_request(&reader->volume, DEVICE_READ, extent->block,
					     extent->offset, extent->bytes, extent->length);
		requests[queued++].io_class = extent->io_class;
	}
	return run_requests(reader, requests, queued, error);
}
