/* Storing packets that can wait, through the writer of a local archive. */
#include <poll.h>

#include "capture/index/node.h"
#include "capture/query/local.h"
#include "capture/writer/writer.h"
#include "common/clock.h"
#include "common/macros.h"
#include "common/units.h"

/* A recorder's buffers are looked at after this many bytes. */
#define YIELD_BYTES (128U << 10)
#define PATIENCE_MS 60000

struct expiry {
	uint32_t stream;
	uint64_t bytes;
};

struct local_store {
	struct archive_store store;
	struct archive_writer *writer;
	struct archive_feed *feed;
	struct archive_cancel cancel;
	uint64_t packets;
	uint64_t bytes;
	uint64_t too_large;
	uint64_t unchecked_bytes;
	struct streamfs_reader *reader; /* for the list of streams */
	struct expiry before[STREAMFS_MAX_STREAMS];
};

static struct local_store *local_store_of(struct archive_store *store)
{
	return CONTAINER_OF(store, struct local_store, store);
}

static int give_way(struct local_store *local, struct error *error)
{
	struct streamfs_writer *volume = archive_writer_volume(local->writer);
	uint64_t deadline = clock_monotonic_ns() + PATIENCE_MS * NS_PER_MS;

	do {
		if (local->cancel.requested && local->cancel.requested(local->cancel.context))
			return error_set(error, -ECANCELED, "storing was cancelled");
		if (clock_monotonic_ns() > deadline)
			return error_set(
				error, -ETIMEDOUT,
				"the recorder's volume has been away or busy for a minute; try again later");
		streamfs_commit(volume);
		poll(NULL, 0, 1);
	} while (archive_writer_is_busy(local->writer));
	return 0;
}

/* Returns how many of the packets it has dealt with. */
static int add_some(struct local_store *local, const struct packet *packets, size_t count,
		    struct error *error)
{
	uint64_t bytes = 0;
	int result;

	while ((result = archive_feed_add_some(local->feed, packets, count)) == -ENOBUFS)
		if ((result = give_way(local, error)) != 0)
			return result;
	if (result == -EMSGSIZE) {
		archive_feed_gap(local->feed, GAP_TOO_LARGE, packets->time, packets->time, 1);
		local->too_large++;
		return 1;
	}
	if (result < 0)
		return error_set(error, result, "the volume took no more after %s packets: %s",
				 units_count(local->packets).text, strerror(-result));
	for (int i = 0; i < result; i++)
		bytes += packets[i].captured_length;
	local->packets += result;
	local->bytes += bytes;
	local->unchecked_bytes += result * sizeof(struct short_packet_header) + bytes;
	if (local->unchecked_bytes < YIELD_BYTES)
		return result;
	local->unchecked_bytes = 0;
	if (!archive_writer_is_busy(local->writer))
		return result;
	return give_way(local, error) ?: result;
}

static int store_add(struct archive_store *store, const struct packet *packets, size_t count,
		     struct error *error)
{
	for (size_t done = 0; done < count;) {
		int result = add_some(local_store_of(store), packets + done, count - done, error);

		if (result < 0)
			return result;
		done += result;
	}
	return 0;
}

static int store_add_gap(struct archive_store *store, const struct archive_gap *gap,
			 struct error *error)
{
	struct local_store *local = local_store_of(store);

	if (gap->cause >= GAP_CAUSES)
		return error_set(error, -EINVAL, "a gap has an unknown cause");
	archive_feed_gap(local->feed, gap->cause, gap->first, gap->last, gap->packets);
	/* Gaps of one cause would merge while they wait. Tallies are meant to. */
	if (gap->cause < GAP_CUTOFF || !gap->packets)
		archive_feed_flush(local->feed);
	return 0;
}

static int store_tick(struct archive_store *store, struct error *error)
{
	(void)error;
	archive_feed_tick(local_store_of(store)->feed);
	return 0;
}

static json_t *list_overwritten(struct local_store *local)
{
	struct streamfs_stream stream;
	json_t *list = json_array();

	streamfs_reader_refresh(local->reader, NULL);
	for (unsigned int i = 0; !streamfs_reader_stream(local->reader, i, &stream); i++) {
		uint64_t before = 0;

		for (unsigned int known = 0; known < STREAMFS_MAX_STREAMS; known++)
			if (local->before[known].stream == stream.id)
				before = local->before[known].bytes;
		if (stream.expired_bytes != before)
			json_array_append_new(list,
					      json_pack("{so so}", "stream",
							json_of_text(stream.settings.name), "to",
							json_of_time(stream.expired_time)));
	}
	return list;
}

static int store_finish(struct archive_store *store, json_t **outcome, struct error *error)
{
	struct local_store *local = local_store_of(store);

	archive_feed_close(local->feed);

	int result = streamfs_sync(archive_writer_volume(local->writer), PATIENCE_MS, error);

	if (!result)
		*outcome = json_pack("{sI sI sI so}", "packets", (json_int_t)local->packets,
				     "bytes", (json_int_t)local->bytes, "too_large",
				     (json_int_t)local->too_large, "overwritten",
				     list_overwritten(local));
	streamfs_reader_close(local->reader);
	free(local);
	return result;
}

static int open_feed(struct local_store *local, const struct archive_store_request *request,
		     struct error *error)
{
	struct streamfs_info info;

	if (!request->is_case)
		return archive_feed_open(local->writer, request->stream, &local->feed, error);

	int result = archive_feed_open_case(local->writer, request->stream, request->case_bytes,
					    &local->feed, error);

	if (result != -ENOSPC)
		return result;
	streamfs_writer_info(archive_writer_volume(local->writer), &info);
	if (info.unreserved > request->case_bytes + 8ULL * info.block_size)
		return result;
	return error_set(
		error, result,
		"the case needs %s and a few blocks, and only %s of the volume is unreserved; narrow the query, release a case or lower a guarantee",
		units_size(request->case_bytes).text, units_size(info.unreserved).text);
}

int store_start(struct archive *archive, const struct archive_store_request *request,
		struct archive_store **store, struct error *error)
{
	static const struct archive_store_operations operations = { store_add, store_add_gap,
								    store_tick, store_finish };
	struct archive_writer *writer = local_archive_of(archive)->readers.writer;
	struct streamfs_stream stream;
	struct local_store *local;
	int result;

	if (!writer)
		return error_set(error, -EROFS, "the volume is open for reading only");
	local = malloc(sizeof(*local));
	if (!local)
		return no_memory(error);
	*local = (struct local_store){ .store = { &operations },
				       .writer = writer,
				       .cancel = request->cancel };
	result = streamfs_reader_attach(archive_writer_volume(writer), &local->reader, error);
	if (!result && (result = open_feed(local, request, error)) != 0)
		streamfs_reader_close(local->reader);
	if (result) {
		free(local);
		return result;
	}
	for (unsigned int i = 0; !streamfs_reader_stream(local->reader, i, &stream); i++)
		local->before[i] = (struct expiry){ stream.id, stream.expired_bytes };
	*store = &local->store;
	return 0;
}
