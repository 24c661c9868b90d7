#include "tests/support/archive_model.h"

#include <check.h>
#include <errno.h>

#include "common/macros.h"
#include "tests/support/random.h"

#define BLOCK_SIZE (32U << 10)

const char *const model_stream_names[MODEL_STREAMS] = { "left", "middle", "right" };

struct model *model_new(uint64_t seed, uint64_t volume_size, enum traffic_mode mode)
{
	struct traffic_settings traffic = { .mode = mode,
					    .seed = seed,
					    .packets = UINT32_MAX,
					    .hosts = 3000,
					    .flows = 40,
					    .variety = mode == TRAFFIC_FLOWS };
	struct model *model = calloc(1, sizeof(*model));

	ck_assert_ptr_nonnull(model);
	model->disks = volatile_disks_new(1, volume_size);
	model->generator = generator_create(&traffic);
	model->random = seed;
	model->time = MODEL_START;
	ck_assert_msg(
		!streamfs_format(&model->disks->location,
				 &(struct streamfs_format_options){ .block_size = BLOCK_SIZE },
				 &model->error),
		"%s", model->error.message);
	return model;
}

void model_free(struct model *model)
{
	if (model->writer)
		model_close_writer(model);
	volatile_disks_free(model->disks);
	generator_destroy(model->generator);
	array_free(&model->packets);
	free(model);
}

void model_open_writer(struct model *model, bool live)
{
	struct streamfs_writer_options options = { .buffer_size = 2 << 20, .live = live };

	ck_assert_msg(!archive_writer_open(&model->disks->location, &options, &model->writer,
					   &model->error),
		      "%s", model->error.message);
}

void model_close_feed(struct model *model, unsigned int stream)
{
	if (model->feeds[stream])
		archive_feed_close(model->feeds[stream]);
	model->feeds[stream] = NULL;
}

void model_close_writer(struct model *model)
{
	for (unsigned int stream = 0; stream < MODEL_STREAMS; stream++)
		model_close_feed(model, stream);
	ck_assert_msg(!archive_writer_close(model->writer, &model->error), "%s",
		      model->error.message);
	model->writer = NULL;
}

static int64_t next_time(struct model *model)
{
	model->time += (int64_t)random_below(&model->random, 2000000);
	if (model->clock_steps && !random_below(&model->random, 900))
		model->time += ((int64_t)random_below(&model->random, 400) - 180) * MODEL_SECOND;
	return model->time;
}

size_t model_record(struct model *model, unsigned int stream, size_t count)
{
	struct archive_feed **feed = &model->feeds[stream];
	size_t refused = 0;

	if (!*feed)
		ck_assert(
			!archive_feed_open(model->writer, model_stream_names[stream], feed, NULL));
	while (count--) {
		struct model_packet kept = { .stream = stream };
		struct packet packet = { .data = model->frame,
					 .time = next_time(model),
					 .wire_length =
						 generator_next(model->generator, model->frame),
					 .link_type = LINK_ETHERNET };
		int result;

		packet.captured_length = MIN(packet.wire_length, MODEL_SNAP);
		result = archive_feed_add(*feed, &packet);
		kept.packet = packet;
		memcpy(kept.bytes, packet.data, packet.captured_length);
		if (result == -ENOBUFS) {
			archive_feed_gap(*feed, GAP_BUFFER, packet.time, packet.time, 1);
			refused++;
		} else if (result || !array_append(&model->packets, &kept, sizeof(kept))) {
			ck_abort_msg("cannot add a packet: %d", result);
		}
	}
	return refused;
}

size_t model_count(const struct model *model)
{
	return ARRAY_COUNT(&model->packets, struct model_packet);
}

struct packet model_packet(const struct model *model, size_t index)
{
	const struct model_packet *kept = (const struct model_packet *)model->packets.data + index;
	struct packet packet = kept->packet;

	packet.data = kept->bytes;
	return packet;
}

unsigned int model_stream_of(const struct model *model, size_t index)
{
	return ((const struct model_packet *)model->packets.data)[index].stream;
}

static struct packet random_packet(struct model *model)
{
	return model_packet(model, random_below(&model->random, model_count(model)));
}

static const char *pick(struct model *model, const char *const *words, size_t count)
{
	return words[random_below(&model->random, count)];
}

static void print_net(struct model *model, FILE *file, struct address address)
{
	unsigned int bits = address_is_ipv4(&address) ? 32 : 128;
	unsigned int length = random_below(&model->random, bits + 1);
	char text[ADDRESS_TEXT_SIZE];

	for (unsigned int bit = 128 - bits + length; bit < 128; bit++)
		address.bytes[bit / 8] &= ~(0x80 >> bit % 8);
	fprintf(file, "net %s/%u", address_format(&address, text), length);
}

/* Leaves in one expression are mostly about one packet, so that conjunctions match something. */
static void print_leaf(struct model *model, FILE *file, const struct packet *packet)
{
	static const char *const sides[] = { "", "", "src ", "dst " };
	static const char *const words[] = { "tcp",
					     "udp",
					     "icmp",
					     "ip",
					     "ip6",
					     "vlan",
					     "vlan 20",
					     "vlan 21",
					     "vxlan",
					     "vxlan 5001",
					     "arp",
					     "ip6 proto 6",
					     "ip proto 17",
					     "less 100",
					     "greater 1000",
					     "udp port 53",
					     "tcp port 443",
					     "net ::/0",
					     "tcp[tcpflags] & tcp-syn != 0" };
	uint64_t *random = &model->random;
	const char *side = pick(model, sides, ARRAY_LENGTH(sides));
	char text[ADDRESS_TEXT_SIZE];
	struct packet_fields fields;

	packet_decode(packet, &fields);

	const struct packet_layer *layer = &fields.layers[random_below(random, fields.layer_count)];
	struct address address = random_below(random, 2) ? layer->source : layer->destination;
	unsigned int port = random_below(random, 2) ? layer->source_port : layer->destination_port;
	unsigned int high = port + (unsigned int)random_below(random, 16);
	uint64_t kind = random_below(random, 10);

	address.bytes[15] ^= !random_below(random, 8);
	fputs(kind < 7 ? side : "", file);
	if (kind < 3)
		fprintf(file, "host %s", address_format(&address, text));
	else if (kind == 3)
		print_net(model, file, address);
	else if (kind < 6)
		fprintf(file, "port %u", port);
	else if (kind == 6)
		fprintf(file, "portrange %u-%u", port, MIN(high, 65535));
	else if (kind == 7 && !random_below(random, 2))
		fprintf(file, "%s %lld", random_below(random, 2) ? "before" : "after",
			packet->time / MODEL_SECOND);
	else
		fputs(pick(model, words, ARRAY_LENGTH(words)), file);
}

static void print_expression(struct model *model, FILE *file, struct packet packet, int depth)
{
	uint64_t kind = depth ? random_below(&model->random, 8) : 0;

	if (kind < 2) {
		print_leaf(model, file, &packet);
		return;
	}
	if (!random_below(&model->random, 5))
		fputs(random_below(&model->random, 2) ? "inner " : "outer ", file);
	fputs(kind == 2 ? "not (" : "(", file);
	print_expression(model, file, packet, depth - 1);
	if (kind > 2) {
		fputs(kind < 6 ? " and " : " or ", file);
		print_expression(model, file, kind < 6 ? packet : random_packet(model), depth - 1);
	}
	fputs(")", file);
}

void model_random_query(struct model *model, struct archive_query *query,
			char text[MODEL_TEXT_SIZE])
{
	FILE *file = fmemopen(text, MODEL_TEXT_SIZE, "w");
	uint64_t *random = &model->random;

	text[0] = 0;
	if (random_below(random, 12))
		print_expression(model, file, random_packet(model), (int)random_below(random, 4));
	fclose(file);
	archive_query_init(query);
	query->expression = text;
	/* Bounds fall on a packet's time or just after it, where an error of one would show. */
	if (!random_below(random, 3))
		query->from = random_packet(model).time + (int64_t)random_below(random, 2);
	if (!random_below(random, 3))
		query->to = random_packet(model).time + (int64_t)random_below(random, 2);
	if (!random_below(random, 6))
		query->streams = model_stream_names[model_stream_of(model, model_count(model) - 1)];
}

struct array model_matches(const struct model *model, const struct archive_query *query,
			   size_t first, size_t end)
{
	struct array matches = { 0 };
	struct expression *expression;
	struct error error;

	ck_assert_msg(!archive_query_parse(query, &expression, &error), "%s", error.message);
	for (size_t i = first; i < end; i++) {
		struct packet packet = model_packet(model, i);
		const char *stream = model_stream_names[model_stream_of(model, i)];
		struct packet_fields fields;

		if (packet.time < query->from || packet.time >= query->to ||
		    (query->streams && strcmp(query->streams, stream) != 0))
			continue;
		packet_decode(&packet, &fields);
		if (expression_matches(expression, &packet, &fields))
			array_append(&matches, &i, sizeof(i));
	}
	expression_free(expression);
	return matches;
}

static bool same_packet(const struct packet *one, const struct packet *other)
{
	return one->time == other->time && one->wire_length == other->wire_length &&
	       one->link_type == other->link_type &&
	       one->captured_length == other->captured_length &&
	       !memcmp(one->data, other->data, one->captured_length);
}

/* Each packet must be the next of its stream, and no later than the next of any other. */
static bool take_match(const struct model *model, const struct array *matches,
		       size_t next[MODEL_STREAMS], const struct packet *packet, const char *name)
{
	const size_t *indexes = matches->data;
	size_t count = ARRAY_COUNT(matches, size_t);
	bool found = false;

	for (unsigned int stream = 0; stream < MODEL_STREAMS; stream++) {
		while (next[stream] < count &&
		       model_stream_of(model, indexes[next[stream]]) != stream)
			next[stream]++;
		if (next[stream] == count)
			continue;

		struct packet head = model_packet(model, indexes[next[stream]]);

		if (head.time < packet->time)
			return false;
		if (!strcmp(name, model_stream_names[stream])) {
			found = same_packet(&head, packet);
			next[stream]++;
		}
	}
	return found;
}

void model_expect(const struct model *model, struct archive *archive,
		  const struct archive_query *query, size_t first, size_t end)
{
	struct array matches = model_matches(model, query, first, end);
	const char *text = query->expression ? query->expression : "";
	size_t next[MODEL_STREAMS] = { 0 };
	struct archive_cursor *cursor;
	struct packet_origin origin;
	struct packet packet;
	struct error error;
	json_int_t found = 0;
	json_int_t bytes = 0;
	int result;

	ck_assert_msg(!archive_search(archive, query, &cursor, &error), "%s", error.message);
	while ((result = archive_cursor_next(cursor, &packet, &origin, &error)) > 0) {
		if (!take_match(model, &matches, next, &packet, origin.stream))
			ck_abort_msg("'%s': packet %lld is wrong", text, found);
		found++;
		bytes += packet.wire_length;
	}
	ck_assert_msg(!result, "'%s': %s", text, error.message);
	ck_assert_msg(found == (json_int_t)ARRAY_COUNT(&matches, size_t), "'%s': found %lld of %zu",
		      text, found, ARRAY_COUNT(&matches, size_t));

	json_t *report = archive_cursor_report(cursor);
	json_t *count = model_ask(archive, &(struct archive_question){ .query = *query });

	ck_assert_msg(json_is_true(json_object_get(report, "complete")), "'%s': incomplete", text);
	ck_assert_msg(number_at(count, "packets") == found && number_at(count, "bytes") == bytes,
		      "'%s': counted %lld of %lld", text, number_at(count, "packets"), found);
	json_decref(count);
	json_decref(report);
	archive_cursor_close(cursor);
	array_free(&matches);
}

struct archive *model_open_archive(struct model *model)
{
	struct archive *archive;

	ck_assert(!(model->writer ? archive_attach(model->writer, NULL, &archive, NULL)
				  : archive_open(&model->disks->location, &archive, NULL)));
	return archive;
}

void model_expect_random(struct model *model, struct archive *archive, int count)
{
	struct archive_query query;
	char text[MODEL_TEXT_SIZE];

	for (int i = 0; i < count; i++) {
		model_random_query(model, &query, text);
		query.no_index = i % 20 == 19;
		model_expect(model, archive, &query, 0, model_count(model));
	}
}

json_t *model_ask(struct archive *archive, const struct archive_question *question)
{
	struct error error;
	json_t *answer;

	ck_assert_msg(!archive_ask(archive, question, &answer, &error), "%s", error.message);
	return answer;
}

json_t *model_ask_count(struct archive *archive, const char *expression)
{
	struct archive_question question = { .kind = ASK_COUNT };

	archive_query_init(&question.query);
	question.query.expression = expression;
	return model_ask(archive, &question);
}

json_int_t number_at(const json_t *object, const char *key)
{
	return json_integer_value(json_object_get(object, key));
}

json_int_t reported(const json_t *answer, const char *key)
{
	return number_at(json_object_get(answer, "report"), key);
}
