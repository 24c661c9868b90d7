/* An archive in memory beside a plain list of its packets, which says what each answer should be.
 */
#pragma once

#include "capture/index/array.h"
#include "capture/query/archive.h"
#include "capture/writer/writer.h"
#include "tests/support/volatile_disks.h"
#include "tests/traffic/generator.h"

#define MODEL_STREAMS 3
#define MODEL_SNAP 128
#define MODEL_START 1767225600000000000LL
#define MODEL_SECOND 1000000000LL
#define MODEL_TEXT_SIZE 2048

struct model_packet {
	struct packet packet; /* see model_packet() */
	unsigned int stream;
	uint8_t bytes[MODEL_SNAP];
};

struct model {
	struct volatile_disks *disks;
	struct archive_writer *writer;
	struct archive_feed *feeds[MODEL_STREAMS];
	struct generator *generator;
	uint8_t frame[TRAFFIC_MAX_LENGTH];
	struct array packets;
	uint64_t random;
	int64_t time;
	bool clock_steps; /* time jumps both ways now and then */
	struct error error;
};

extern const char *const model_stream_names[MODEL_STREAMS];

struct model *model_new(uint64_t seed, uint64_t volume_size, enum traffic_mode mode);
void model_free(struct model *model);

void model_open_writer(struct model *model, bool live);
void model_close_writer(struct model *model);
/* Records so many packets, about a millisecond apart. Those that the writer refuses are gaps. */
size_t model_record(struct model *model, unsigned int stream, size_t count);
/* Ends the stream's segment. */
void model_close_feed(struct model *model, unsigned int stream);

size_t model_count(const struct model *model);
struct packet model_packet(const struct model *model, size_t index);
unsigned int model_stream_of(const struct model *model, size_t index);

/* A random expression with random time bounds, about values that the packets have and lack. */
void model_random_query(struct model *model, struct archive_query *query,
			char text[MODEL_TEXT_SIZE]);

/* The indexes of the packets from `first` to before `end` that match, as an array of size_t. */
struct array model_matches(const struct model *model, const struct archive_query *query,
			   size_t first, size_t end);

/* Fails unless a search and a count give just those packets, and say that they are complete. */
void model_expect(const struct model *model, struct archive *archive,
		  const struct archive_query *query, size_t first, size_t end);
/* The same for so many random queries, about all the packets. */
void model_expect_random(struct model *model, struct archive *archive, int count);

/* Attached to the writer if it is open. */
struct archive *model_open_archive(struct model *model);
/* Fails unless the question is answered. The caller owns the answer. */
json_t *model_ask(struct archive *archive, const struct archive_question *question);
/* Counts the packets that match an expression. */
json_t *model_ask_count(struct archive *archive, const char *expression);
json_int_t number_at(const json_t *object, const char *key);
/* Of an answer's report. */
json_int_t reported(const json_t *answer, const char *key);
