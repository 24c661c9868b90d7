#include "tests/support/streamfs_model.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "initiator-tools/libdss/dss.h"
#include "tests/support/random.h"

#define PATTERN_SIZE (4 * MODEL_BLOCK_SIZE)
#define GROWTH 4096
#define NONE SIZE_MAX

void model_format(const struct streamfs_location *location)
{
	struct streamfs_format_options options = { .block_size = MODEL_BLOCK_SIZE, .force = true };

	ck_assert_works(streamfs_format(location, &options, &error));
}

struct streamfs_writer *model_open_writer(const struct streamfs_location *location)
{
	struct streamfs_writer *writer = NULL;

	ck_assert_works(streamfs_writer_open(location, NULL, &writer, &error));
	return writer;
}

struct streamfs_reader *model_open_reader(const struct streamfs_location *location)
{
	struct streamfs_reader *reader = NULL;

	ck_assert_works(streamfs_reader_open(location, &reader, &error));
	return reader;
}

uint32_t model_add_stream(struct streamfs_writer *writer, const char *name, uint64_t guarantee)
{
	struct streamfs_stream_settings settings = {
		.guarantee = guarantee,
		.lanes = 2,
		.io_class = { DSS_SEQUENTIAL, DSS_RANDOM2 },
	};
	uint32_t stream = 0;

	snprintf(settings.name, sizeof(settings.name), "%s", name);
	ck_assert_works(streamfs_stream_add(writer, &settings, &stream, &error));
	return stream;
}

static uint8_t pattern[PATTERN_SIZE + MODEL_BLOCK_SIZE];

__attribute__((constructor)) static void fill_pattern(void)
{
	uint64_t seed = 1;

	for (size_t i = 0; i < sizeof(pattern); i++)
		pattern[i] = random_next(&seed);
}

static const uint8_t *payload_of(size_t number)
{
	return pattern + number * 7919 % PATTERN_SIZE;
}

bool model_matches(size_t number, uint32_t offset, const void *bytes, uint32_t length)
{
	return memcmp(payload_of(number) + offset, bytes, length) == 0;
}

int model_append(struct model *model, struct streamfs_writer *writer, uint32_t stream,
		 unsigned int lane, uint32_t length)
{
	size_t number = model->count;
	struct streamfs_record record = {
		.length = length,
		.type = number,
		.min_time = (int64_t)number,
		.max_time = (int64_t)number,
	};
	int result = streamfs_write(writer, stream, lane, &record, payload_of(number));

	if (result)
		return result;
	if (number % GROWTH == 0)
		model->records =
			reallocarray(model->records, number + GROWTH, sizeof(*model->records));
	if (!model->records)
		abort();
	model->records[model->count++] = (struct model_record){ record.handle, stream, lane };
	return 0;
}

void model_fill(struct model *model, struct streamfs_writer *writer, uint32_t stream,
		uint64_t bytes, uint64_t *seed)
{
	for (uint64_t done = 0; done < bytes;) {
		unsigned int lane = random_below(seed, 8) == 0;
		uint32_t length = 1 + random_below(seed, lane ? 2000 : 6000);

		ck_assert_works(model_append(model, writer, stream, lane, length));
		done += length;
	}
}

struct model model_prefix(const struct model *model, size_t count)
{
	struct model prefix = { calloc(count + GROWTH, sizeof(*model->records)), count };

	if (!prefix.records)
		abort();
	memcpy(prefix.records, model->records, count * sizeof(*model->records));
	return prefix;
}

void model_clear(struct model *model)
{
	free(model->records);
	*model = (struct model){ 0 };
}

static size_t next_in_lane(const struct model *model, size_t from, uint32_t stream,
			   unsigned int lane)
{
	for (size_t i = from; i < model->count; i++)
		if (model->records[i].stream == stream && model->records[i].lane == lane)
			return i;
	return NONE;
}

/* The records that a lane holds. */
struct run {
	size_t first;
	size_t missing; /* the first appended after them, or NONE */
	size_t end;
};

static const char *judge_record(const struct model *model, const struct run *run,
				const struct streamfs_selection *lane,
				const struct streamfs_record *record, const void *payload)
{
	size_t number = record->type;

	if (number >= model->count || record->min_time != (int64_t)number ||
	    model->records[number].stream != lane->stream ||
	    model->records[number].lane != lane->lane ||
	    memcmp(&model->records[number].handle, &record->handle, sizeof(record->handle)) != 0 ||
	    !model_matches(number, 0, payload, record->length))
		return "a record is not one that was appended";
	return run->first == NONE || number == run->missing ? NULL : "a lane has a hole";
}

static const char *walk_lane(const struct model *model, struct streamfs_reader *reader,
			     uint32_t stream, unsigned int lane, struct run *run)
{
	struct streamfs_selection all = { stream, lane, INT64_MIN, INT64_MAX, .payloads = true };
	struct streamfs_cursor *cursor;
	struct streamfs_record record;
	const void *payload;
	const char *fault = NULL;
	int result;

	*run = (struct run){ NONE, NONE, 0 };
	if (streamfs_cursor_open(reader, &all, &cursor, NULL))
		return "a cursor does not open";
	while (!fault && (result = streamfs_cursor_next(cursor, &record, &payload, NULL)) != 0) {
		fault = result < 0 ? "a record cannot be read"
				   : judge_record(model, run, &all, &record, payload);
		if (run->first == NONE)
			run->first = record.type;
		run->end = record.type + 1;
		run->missing = next_in_lane(model, run->end, stream, lane);
	}
	streamfs_cursor_close(cursor);
	return fault;
}

static const char *judge_retention(const struct model *model, struct streamfs_reader *reader,
				   const struct streamfs_stream *stream, const struct run runs[2])
{
	struct streamfs_usage usage[STREAMFS_LANES];
	size_t index = next_in_lane(model, runs[0].first, stream->id, 1);

	if (index < runs[1].end && index < runs[1].first)
		return "an index record went before its data";
	if (index < runs[0].end && runs[1].first == NONE)
		return "the index went before its data";
	if (runs[0].first == next_in_lane(model, 0, stream->id, 0) || !stream->lanes[0].records)
		return NULL;
	if (streamfs_usage(reader, stream->id, usage, NULL))
		return "the map cannot be read";
	if ((usage[0].blocks + usage[1].blocks) * MODEL_BLOCK_SIZE < stream->settings.guarantee)
		return "a guarantee is broken";
	return NULL;
}

/* The lane's counter says where it ended, even if all its records have expired. */
static const char *judge_end(const struct model *model, const struct streamfs_stream *stream,
			     unsigned int lane, const struct run *run, size_t *end, size_t *missing)
{
	size_t next = 0;

	for (uint64_t left = stream->lanes[lane].records; left; left--) {
		next = next_in_lane(model, next, stream->id, lane);
		if (next++ == NONE)
			return "a lane counts records that were never appended";
	}
	if (run->first != NONE && run->end != next)
		return "a lane does not end with its last record";
	if (next > *end)
		*end = next;
	next = next_in_lane(model, next, stream->id, lane);
	if (next < *missing)
		*missing = next;
	return NULL;
}

const char *model_judge(const struct model *model, struct streamfs_reader *reader, size_t least,
			size_t *seen)
{
	struct streamfs_stream stream;
	const char *fault = NULL;
	size_t missing = model->count;
	size_t end = 0;

	for (unsigned int i = 0; !fault && streamfs_reader_stream(reader, i, &stream) == 0; i++) {
		struct run runs[2];

		for (unsigned int lane = 0; lane < 2 && !fault; lane++) {
			fault = walk_lane(model, reader, stream.id, lane, &runs[lane]);
			if (!fault)
				fault = judge_end(model, &stream, lane, &runs[lane], &end,
						  &missing);
		}
		if (!fault)
			fault = judge_retention(model, reader, &stream, runs);
	}
	if (seen)
		*seen = end;
	if (!fault && missing < end)
		return "the streams do not end at one moment";
	return !fault && end < least ? "committed records are lost" : fault;
}

void model_verify(const struct model *model, const struct streamfs_location *location)
{
	struct streamfs_reader *reader = model_open_reader(location);
	const char *fault = model_judge(model, reader, model->count, NULL);

	ck_assert_msg(!fault, "%s", fault);
	streamfs_reader_close(reader);
}
