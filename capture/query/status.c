/* What a volume and each of its streams hold. */
#include "capture/index/catalog.h"
#include "capture/query/histogram.h"

static json_t *describe_volume(const struct streamfs_reader *reader)
{
	struct streamfs_info info;
	char uuid[UUID_TEXT_SIZE];

	streamfs_reader_info(reader, &info);
	return json_pack("{ss si si si sI sI so sb}", "uuid", archive_uuid_format(info.uuid, uuid),
			 "version", info.version, "devices", info.devices, "block_size",
			 info.block_size, "size", (json_int_t)info.size, "unreserved",
			 (json_int_t)info.unreserved, "commit_time", json_of_time(info.commit_time),
			 "closed_cleanly", info.closed_cleanly);
}

static uint64_t missed_packets(const struct query_context *query)
{
	const struct gap *gaps = query->gaps.data;
	uint64_t sum = 0;

	for (size_t i = 0; i < ARRAY_COUNT(&query->gaps, *gaps); i++)
		sum += gaps[i].cause <= GAP_TOO_LARGE ? gaps[i].totals.packets : 0;
	return sum;
}

static uint64_t unindexed_chunks(const struct stream_view *stream)
{
	const struct index_entry *entries = stream->entries.data;
	size_t count = ARRAY_COUNT(&stream->entries, *entries);
	uint64_t end = count ? entries[count - 1].end_ordinal : 0;

	return stream->end_ordinal > end ? stream->end_ordinal - end : 0;
}

static int describe_stream(struct query_context *query, const struct stream_view *stream,
			   json_t *list, struct error *error)
{
	const struct stream_note *note = &stream->note;
	struct streamfs_usage usage[STREAMFS_LANES];
	struct totals totals = TOTALS_EMPTY;
	char keys[KEYS_TEXT_SIZE];
	json_t *link_types;
	int result = histogram_extent(query, stream, &totals, usage, error);

	query->gaps.size = 0;
	if (!result)
		result = histogram_count(query, stream, &totals, error);
	if (result)
		return result;
	link_types = json_array();
	for (uint32_t i = 0; i < note->link_type_count; i++)
		json_array_append_new(link_types, json_integer(note->link_types[i]));

	json_t *json = json_pack(
		"{ss sI sI sI sI sI sI so so ss so sI sI}", "name", stream->stream.settings.name,
		"guarantee", (json_int_t)stream->stream.settings.guarantee, "held_bytes",
		(json_int_t)stream->stream.held_bytes, "data_bytes",
		(json_int_t)usage[LANE_DATA].bytes, "index_bytes",
		(json_int_t)usage[LANE_INDEX].bytes, "packets", (json_int_t)totals.packets, "bytes",
		(json_int_t)totals.bytes, "first", json_of_time(totals.min_time), "last",
		json_of_time(totals.max_time), "keys",
		note->keys_chosen ? keys_format(note->keys, keys) : "auto", "link_types",
		link_types, "missed_packets", (json_int_t)missed_packets(query), "unindexed_chunks",
		(json_int_t)unindexed_chunks(stream));

	json_object_update_new(
		json,
		json_pack("{sb so so sI sI}", "held", (note->flags & NOTE_HELD) != 0, "heard_from",
			  json_of_time(note->heard_from ? note->heard_from : -1), "heard_until",
			  json_of_time(note->heard_until ? note->heard_until : -1),
			  "cutoff_packets", (json_int_t)note->cut_off.packets, "duplicate_packets",
			  (json_int_t)note->duplicates.packets));
	return json_array_append_new(list, json) ? no_memory(error) : 0;
}

int answer_status(struct local_archive *local, json_t **answer, struct error *error)
{
	const struct archive_recorder *recorder = &local->recorder;
	json_t *streams = json_array();
	struct archive_query everything;
	struct query_context query;
	int result;

	archive_query_init(&everything);
	everything.with_cases = true;
	result = query_open(&query, &local->readers, &everything, error);
	for (unsigned int i = 0; i < query.stream_count && !result; i++)
		result = describe_stream(&query, query.streams[i], streams, error);
	if (!result) {
		*answer = json_pack("{so sO so?}", "volume", describe_volume(query.view.reader),
				    "streams", streams, "recorder",
				    recorder->status ? recorder->status(recorder->context) : NULL);
		result = *answer ? 0 : no_memory(error);
	}
	json_decref(streams);
	query_close(&query);
	return result;
}
