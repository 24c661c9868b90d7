/* Every kind of answer against a plain list of the packets. */
#include <errno.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include "capture/control/control.h"
#include "capture/index/tree.h"
#include "capture/query/summary.h"
#include "common/macros.h"
#include "common/units.h"
#include "tests/support/archive_model.h"
#include "tests/support/random.h"
#include "tests/support/unit.h"

#define VOLUME_SIZE (48U << 20)

static int rounds(int usual)
{
	return getenv("DSS_LONG") ? 20 * usual : usual;
}

/* Three streams with different keys, each in several segments and slabs. */
static struct model *record_mixture(uint64_t seed)
{
	static const char *const keys[MODEL_STREAMS] = { "auto", "all", "host+port,host+host,net" };
	struct model *model = model_new(seed, VOLUME_SIZE, TRAFFIC_FLOWS);

	model->clock_steps = true;
	for (int session = 0; session < 3; session++) {
		model_open_writer(model, false);
		for (int stream = 0; stream < MODEL_STREAMS; stream++)
			ck_assert(!archive_writer_change_stream(
				model->writer,
				&(struct archive_stream_change){ .action = STREAM_ADD_OR_SET,
								 .name = model_stream_names[stream],
								 .keys = keys[stream] },
				NULL));
		for (int turn = 0; turn < 15; turn++) {
			model_record(model, turn % MODEL_STREAMS,
				     random_below(&model->random, 700));
			if (!random_below(&model->random, 3))
				model_close_feed(model, turn % MODEL_STREAMS);
		}
		model_close_writer(model);
	}
	return model;
}

START_TEST(random_expressions_agree_with_a_full_scan)
{
	struct model *model = record_mixture(_i);
	struct archive *archive = model_open_archive(model);

	model_expect_random(model, archive, rounds(120));
	archive_close(archive);
	model_free(model);
}
END_TEST

START_TEST(every_packet_is_found_as_soon_as_it_is_added)
{
	struct model *model = model_new(3, VOLUME_SIZE, TRAFFIC_FLOWS);
	struct archive *archive;

	model->clock_steps = true;
	model_open_writer(model, true);
	archive = model_open_archive(model);
	for (int turn = 0; turn < 60; turn++) {
		model_record(model, turn % MODEL_STREAMS, 1 + random_below(&model->random, 400));
		model_expect_random(model, archive, rounds(2));
		if (turn % 14 == 13)
			model_close_feed(model, turn % MODEL_STREAMS);
	}
	archive_close(archive);
	model_free(model);
}
END_TEST

static const char *series_of(const struct model *model, size_t index, enum timeline_split split)
{
	struct packet packet = model_packet(model, index);
	struct packet_fields fields;
	struct tree_path path;

	packet_decode(&packet, &fields);
	tree_path_classify(&path, &fields);
	if (split == SPLIT_PROTOCOL)
		return ip_protocol_name(packet_main_layer(&fields)->protocol);
	if (split == SPLIT_SERVICE)
		return path.service ? tree_service_name(path.service) : "other";
	return split == SPLIT_STREAM ? model_stream_names[model_stream_of(model, index)] : "all";
}

static void subtract(const json_t *list, size_t bucket, json_int_t amount)
{
	json_t *value = json_array_get(list, bucket);

	json_integer_set(value, json_integer_value(value) - amount);
}

/* Takes each matching packet out of its bucket, which must leave nothing. */
static void expect_timeline(const struct model *model, const struct archive_question *question,
			    const json_t *answer)
{
	struct array matches = model_matches(model, &question->query, 0, model_count(model));
	const json_t *series, *value;
	json_int_t removed = 0;
	uint64_t from = 0;
	size_t i, bucket;

	if (matches.size)
		ck_assert(!units_parse_time(json_string_value(json_object_get(answer, "from")), 0,
					    &from, NULL));
	json_array_foreach(json_object_get(answer, "series"), i, series) {
		const char *name = json_string_value(json_object_get(series, "name"));

		for (size_t match = 0; match < ARRAY_COUNT(&matches, size_t); match++) {
			size_t index = ((size_t *)matches.data)[match];
			struct packet packet = model_packet(model, index);

			if (strcmp(name, series_of(model, index, question->split)) != 0)
				continue;
			bucket = (packet.time - from) / question->step;
			subtract(json_object_get(series, "packets"), bucket, 1);
			subtract(json_object_get(series, "bytes"), bucket, packet.wire_length);
			removed += bucket < json_array_size(json_object_get(series, "packets"));
		}
		json_array_foreach(json_object_get(series, "bytes"), bucket, value)
			if (json_integer_value(value) ||
			    json_integer_value(
				    json_array_get(json_object_get(series, "packets"), bucket)))
				ck_abort_msg("'%s': %s is wrong", question->query.expression, name);
	}
	ck_assert_int_eq(removed, ARRAY_COUNT(&matches, size_t));
	array_free(&matches);
}

START_TEST(timelines_are_exact_and_whole_minutes_read_no_packets)
{
	static const char *const plain[] = { "", "vlan", "not ip6", "udp" };
	struct model *model = record_mixture(5);
	struct archive_question question = { .kind = ASK_TIMELINE, .split = SPLIT_SERVICE };
	struct archive *archive = model_open_archive(model);
	char text[MODEL_TEXT_SIZE];
	json_t *answer;

	archive_query_init(&question.query);
	question.step = 60 * MODEL_SECOND;
	answer = model_ask(archive, &question);
	expect_timeline(model, &question, answer);
	ck_assert_int_eq(reported(answer, "packets_scanned"), 0);
	json_decref(answer);
	archive_close(archive);

	model_open_writer(model, true);
	archive = model_open_archive(model);
	for (int i = 0; i < rounds(24); i++) {
		model_record(model, i % MODEL_STREAMS, 300);
		model_random_query(model, &question.query, text);
		if (i % 3)
			question.query.expression = plain[random_below(&model->random, 4)];
		question.split = random_below(&model->random, 4);
		question.step = (i % 5 ? 120 : 47) * MODEL_SECOND;
		answer = model_ask(archive, &question);
		expect_timeline(model, &question, answer);
		json_decref(answer);
	}
	archive_close(archive);
	model_free(model);
}
END_TEST

static json_int_t bytes_of_host(const struct model *model, const char *host)
{
	char text[ADDRESS_TEXT_SIZE];
	json_int_t bytes = 0;

	for (size_t i = 0; i < model_count(model); i++) {
		struct packet packet = model_packet(model, i);
		struct packet_fields fields;

		packet_decode(&packet, &fields);
		if (!strcmp(host, address_format(&packet_main_layer(&fields)->source, text)) ||
		    !strcmp(host, address_format(&packet_main_layer(&fields)->destination, text)))
			bytes += packet.wire_length;
	}
	return bytes;
}

static json_int_t bytes_of_same_key(const json_t *rows, const json_t *wanted)
{
	static const char *const keys[] = {
		"host",	       "port",	      "protocol",	 "source",
		"source_port", "destination", "destination_port"
	};
	const json_t *row;
	size_t i;

	json_array_foreach(rows, i, row) {
		bool same = true;

		for (size_t key = 0; key < ARRAY_LENGTH(keys) && same; key++)
			same = !json_object_get(row, keys[key]) ||
			       json_equal(json_object_get(row, keys[key]),
					  json_object_get(wanted, keys[key]));
		if (same)
			return number_at(row, "bytes");
	}
	return 0;
}

START_TEST(top_is_exact_or_within_its_bound)
{
	static const char *const lists[] = { "hosts", "ports", "flows" };
	struct model *model = record_mixture(6);
	struct archive_question question = { .kind = ASK_TOP, .limit = 10000 };
	struct archive *archive = model_open_archive(model);
	json_t *exact, *rough, *row;
	size_t i;

	archive_query_init(&question.query);
	exact = model_ask(archive, &question);
	ck_assert(json_is_true(json_object_get(exact, "exact")));
	for (i = 0; i < 3; i++) {
		row = json_array_get(json_object_get(exact, "hosts"), 7 * i);
		ck_assert_int_eq(
			number_at(row, "bytes"),
			bytes_of_host(model, json_string_value(json_object_get(row, "host"))));
	}
	question.method = TOP_SUMMARIES;
	rough = model_ask(archive, &question);
	ck_assert(json_is_false(json_object_get(rough, "exact")));
	ck_assert_int_eq(reported(rough, "packets_scanned"), 0);
	for (int list = 0; list < 3; list++) {
		json_array_foreach(json_object_get(exact, lists[list]), i, row) {
			json_int_t listed =
				bytes_of_same_key(json_object_get(rough, lists[list]), row);

			ck_assert_int_le(listed, number_at(row, "bytes"));
			ck_assert_int_ge(listed + number_at(rough, "error_bound"),
					 number_at(row, "bytes"));
			ck_assert(listed || i);
			if (i == 200)
				break;
		}
	}
	json_decref(exact);
	json_decref(rough);
	archive_close(archive);
	model_free(model);
}
END_TEST

struct gathered {
	struct array merged;
	uint32_t width;
	uint64_t packets;
};

static int note_stream(void *context, const struct summary_stream *stream, uint64_t *from)
{
	(void)context;
	ck_assert_int_gt(stream->open_min_time, stream->open_max_time);
	*from = 0;
	return 0;
}

static int note_summary(void *context, const void *bytes, size_t length)
{
	struct gathered *gathered = context;
	struct summary_header header;

	ck_assert(!summary_decode(bytes, length, &header));
	gathered->packets += header.totals.packets;
	return summary_merge(&gathered->merged, gathered->width, bytes, length);
}

START_TEST(merged_summaries_deny_no_packet)
{
	struct model *model = model_new(7, VOLUME_SIZE, TRAFFIC_FLOWS);
	struct gathered gathered = { .width = _i ? 37 : 0 };
	struct archive_query query;
	struct archive *archive;
	char text[MODEL_TEXT_SIZE];
	int denied = 0;

	model_open_writer(model, false);
	for (int stream = 0; stream < MODEL_STREAMS; stream++)
		model_record(model, stream, 500 << stream);
	model_close_writer(model);
	archive = model_open_archive(model);
	ck_assert(!archive_list_summaries(
		archive, &(struct summary_visitor){ note_stream, note_summary, &gathered }, NULL));
	ck_assert_uint_eq(gathered.packets, model_count(model));
	for (int i = 0; i < rounds(150); i++) {
		struct expression *expression;

		model_random_query(model, &query, text);
		ck_assert(!archive_query_parse(&query, &expression, NULL));
		if (!summary_may_match(gathered.merged.data, gathered.merged.size, expression,
				       query.from, query.to - 1)) {
			ck_assert_msg(!model_matches(model, &query, 0, model_count(model)).size,
				      "%s", text);
			denied++;
		}
		expression_free(expression);
	}
	ck_assert_int_gt(denied, 0);
	array_free(&gathered.merged);
	archive_close(archive);
	model_free(model);
}
END_TEST

struct server {
	struct archive *archive;
	int fd;
};

static void *serve(void *context)
{
	const struct server *server = context;

	for (int fd; (fd = accept(server->fd, NULL, NULL)) >= 0; close(fd))
		archive_control_serve(server->archive, fd);
	return NULL;
}

START_TEST(the_control_socket_gives_the_same_answers)
{
	struct model *model = record_mixture(8);
	struct sockaddr_un address = { .sun_family = AF_UNIX };
	struct server server = { model_open_archive(model), socket(AF_UNIX, SOCK_STREAM, 0) };
	char folder[] = "/tmp/archive-test-XXXXXX";
	struct archive_cursor *cursor;
	struct archive_query query;
	struct archive *remote;
	pthread_t thread;

	ck_assert_ptr_nonnull(mkdtemp(folder));
	snprintf(address.sun_path, sizeof(address.sun_path), "%s/socket", folder);
	ck_assert_int_eq(archive_connect(address.sun_path, &remote, NULL), -ENOENT);
	ck_assert(!bind(server.fd, (struct sockaddr *)&address, sizeof(address)));
	ck_assert(!listen(server.fd, 4) && !pthread_create(&thread, NULL, serve, &server));
	ck_assert(!archive_connect(address.sun_path, &remote, NULL));

	/* A client that leaves early must not hold up the next. */
	archive_query_init(&query);
	ck_assert(!archive_search(remote, &query, &cursor, NULL));
	archive_cursor_close(cursor);
	model_expect_random(model, remote, 12);

	struct archive_stream_change change = { .action = STREAM_REMOVE, .name = "middle" };

	ck_assert(!archive_change_stream(remote, &change, NULL));
	query.streams = "middle";
	ck_assert_int_eq(archive_search(remote, &query, &cursor, &model->error), -ENOENT);
	ck_assert_ptr_nonnull(strstr(model->error.message, "no stream 'middle'"));
	query.streams = "\xff";
	ck_assert_int_eq(archive_search(remote, &query, &cursor, NULL), -EINVAL);

	shutdown(server.fd, SHUT_RDWR);
	pthread_join(thread, NULL);
	close(server.fd);
	ck_assert(!unlink(address.sun_path) && !rmdir(folder));
	archive_close(remote);
	archive_close(server.archive);
	model_free(model);
}
END_TEST

Suite *unit_suite(void)
{
	Suite *suite = suite_create("archive queries");
	TCase *tests = tcase_create("answers");

	tcase_add_loop_test(tests, random_expressions_agree_with_a_full_scan, 1, 3);
	tcase_add_test(tests, every_packet_is_found_as_soon_as_it_is_added);
	tcase_add_test(tests, timelines_are_exact_and_whole_minutes_read_no_packets);
	tcase_add_test(tests, top_is_exact_or_within_its_bound);
	tcase_add_loop_test(tests, merged_summaries_deny_no_packet, 0, 2);
	tcase_add_test(tests, the_control_socket_gives_the_same_answers);
	suite_add_tcase(suite, tests);
	return suite;
}
