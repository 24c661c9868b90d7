/* The parts of the index on their own: the tree, the buffer, signatures under attack, and check. */
#include <errno.h>

#include "capture/check/verify.h"
#include "capture/index/segment.h"
#include "capture/query/plan.h"
#include "capture/writer/buffer.h"
#include "tests/support/archive_model.h"
#include "tests/support/unit.h"

static int sum_packets(void *sum, const struct tree_item *item)
{
	*(uint64_t *)sum += item->packets;
	return 0;
}

static bool only_udp(void *context, const struct tree_path *path, unsigned int known)
{
	(void)context;
	return !(known & PART_PROTOCOL) || path->protocol == 17;
}

static uint64_t packets_in(const struct tree *tree, bool udp)
{
	uint64_t sum = 0;

	tree_walk(tree, &(struct tree_visitor){ udp ? only_udp : NULL, sum_packets, &sum });
	return sum;
}

static bool has_lapsed(void *buffer, struct chunk_reference reference)
{
	return !buffer_follow(buffer, reference);
}

START_TEST(references_lapse_on_eviction_and_branches_go_with_them)
{
	static uint8_t bytes[BUFFER_SIZE / 4];
	struct chunk_buffer *buffer = calloc(1, sizeof(*buffer));
	struct tree *tree = tree_create(&tree_standard_indexer, LEAVES_REFERENCES);
	struct buffered_chunk chunk = { .length = _i ? sizeof(bytes) : 1 };
	uint64_t room = _i ? 4 : BUFFER_SLOTS;

	ck_assert(buffer && tree && (buffer->bytes = malloc(BUFFER_SIZE)));
	for (uint32_t i = 0; i < room; i++) {
		struct tree_item item = { .path.minute = i,
					  .packets = 1,
					  .reference = buffer_reference(i) };

		ck_assert(buffer_add(buffer, &chunk, bytes) && !tree_add(tree, &item));
	}
	ck_assert_msg(!buffer_add(buffer, &chunk, bytes), "a chunk that waits was evicted");
	buffer->queued = 3;
	ck_assert(buffer_add(buffer, &chunk, bytes) && buffer_add(buffer, &chunk, bytes));
	ck_assert(!buffer_follow(buffer, buffer_reference(1)));
	ck_assert(buffer_follow(buffer, buffer_reference(2)));
	tree_sweep(tree, has_lapsed, buffer);
	ck_assert_uint_eq(tree_leaf_count(tree), room - 2);
	ck_assert_uint_eq(packets_in(tree, false), room - 2);
	tree_destroy(tree);
	free(buffer->bytes);
	free(buffer);
}
END_TEST

START_TEST(a_combined_branch_reads_its_members_and_takes_no_items)
{
	struct tree *members[2] = { tree_create(&tree_standard_indexer, LEAVES_TOTALS) };
	struct tree *combined = tree_create_combined();
	struct tree_item item = { .path.protocol = 17, .packets = 5 };
	struct array bytes = { 0 };

	ck_assert(!tree_add(members[0], &item) && !tree_add(members[0], &item));
	item.path.protocol = 6;
	ck_assert(!tree_add(members[0], &item));
	ck_assert_uint_eq(tree_leaf_count(members[0]), 2);
	ck_assert(!tree_encode(members[0], &bytes));
	ck_assert(!tree_decode(bytes.data, bytes.size, LEAVES_TOTALS, 1, &members[1]));
	ck_assert(!tree_combine(combined, members[0]) && !tree_combine(combined, members[1]));
	ck_assert_uint_eq(packets_in(combined, false), 30);
	ck_assert_uint_eq(packets_in(combined, true), 20);
	ck_assert_int_eq(tree_add(combined, &item), -EROFS);
	tree_destroy(combined);
	tree_destroy(members[0]);
	tree_destroy(members[1]);
	array_free(&bytes);
}
END_TEST

START_TEST(the_planner_picks_keys)
{
	static const char *const cases[][2] = {
		{ "port 25 and src host 10.0.0.1",
		  "host(10.0.0.1) and port(25) and (host+port(10.0.0.1, 25) or host+port(10.0.0.1, any in a tunnel))" },
		{ "net 10.1.2.0/23", "net(10.1.2.0/24) or net(10.1.3.0/24)" },
		{ "net 10.1.2.128/25 and tcp", "net(10.1.2.0/24)" },
		{ "net 2001:db8:1:200::/56", "net(2001:db8:1::/48)" },
		{ "not (not vlan 7 or tcp)", "tag(vlan, 7)" },
		{ "host 10.0.0.1 or tcp", "" },
		{ "not host 10.0.0.1", "" },
		{ "net ::/64", "" },
	};
	struct archive_query query = { .expression = cases[_i][0] };
	struct expression *expression;
	struct plan *plan;
	char text[200] = "";
	FILE *file = fmemopen(text, sizeof(text), "w");

	ck_assert(!archive_query_parse(&query, &expression, NULL) &&
		  !plan_create(expression, &plan));
	if (plan)
		plan_print(plan, file);
	fclose(file);
	ck_assert_str_eq(text, cases[_i][1]);
	plan_destroy(plan);
	expression_free(expression);
}
END_TEST

/* Ranges cannot deny these hosts, so the signatures have to. A saturated one would deny none. */
START_TEST(floods_and_scans_do_not_saturate_signatures)
{
	enum {
		PACKETS = 36000,
		QUERIES = 400
	};
	struct model *model = model_new(1, 16 << 20, _i);
	struct archive_question question = { .kind = ASK_STATUS };
	struct archive *archive;
	json_int_t scanned = 0;
	json_t *answer;

	model_open_writer(model, false);
	model_record(model, 0, PACKETS);
	model_close_writer(model);
	archive = model_open_archive(model);
	for (int i = 0; i < QUERIES; i++) {
		char text[40];

		snprintf(text, sizeof(text), "host %d.%d.%d.9", _i == TRAFFIC_FLOOD ? 241 : 10,
			 100 + i / 200, i % 200);
		answer = model_ask_count(archive, text);
		scanned += reported(answer, "packets_scanned");
		json_decref(answer);
	}
	ck_assert_int_lt(scanned, PACKETS * QUERIES / 200);
	answer = model_ask(archive, &question);
	ck_assert_int_le(
		number_at(json_array_get(json_object_get(answer, "streams"), 0), "index_bytes"),
		_i == TRAFFIC_FLOWS ? PACKETS * 5 / 2 : 2 * PACKETS);
	json_decref(answer);
	archive_close(archive);
	model_free(model);
}
END_TEST

static int put_whole(void *context, enum record_type type, const void *bytes, uint32_t least,
		     uint32_t *length, struct streamfs_handle *handle)
{
	struct streamfs_writer *volume = context;
	struct streamfs_record record = { .length = *length = least, .type = type };
	struct streamfs_stream stream;

	ck_assert(!streamfs_stream_find(volume, "left", &stream));
	ck_assert(!streamfs_write(volume, stream.id, LANE_INDEX, &record, bytes));
	*handle = record.handle;
	return 0;
}

/* Stores a copy of the entry's segment, with good checksums and one part of it wrong. */
static void falsify(struct model *model, struct archive_view *view, struct index_entry *entry,
		    int part)
{
	struct node_sink sink = { put_whole, archive_writer_volume(model->writer) };
	struct segment_header header;
	struct stored_node node;

	ck_assert(!node_open(&node, view->reader, entry->node, RECORD_SEGMENT, NULL));
	ck_assert(!node_load(&node, NULL));

	uint8_t *bytes = node.loaded.data;

	memcpy(&header, bytes, sizeof(header));
	if (part == 1)
		memset(bytes + header.signatures.offset, 0, header.signatures.length / 8);
	if (part == 2)
		bytes[header.tree.offset + offsetof(struct tree_row, packets)]++;
	if (part == 3)
		bytes[header.chunks.offset + offsetof(struct chunk_row, totals.bytes)]++;
	if (part == 4)
		header.ranges.max_port = 1;
	memcpy(bytes, &header, sizeof(header));
	ck_assert(!node_write(&sink, RECORD_SEGMENT, bytes, node.length, &entry->node));
	ck_assert(!streamfs_reader_refresh(view->reader, NULL));
	node_close(&node);
}

START_TEST(verification_notices_an_index_that_is_wrong_but_undamaged)
{
	struct model *model = model_new(1, 8 << 20, TRAFFIC_FLOWS);
	struct verification found = { 0 };
	struct streamfs_reader *reader;
	struct archive_view view = { 0 };

	model_open_writer(model, false);
	model_record(model, 0, 1200);
	model_close_feed(model, 0);
	ck_assert(!streamfs_reader_attach(archive_writer_volume(model->writer), &reader, NULL));
	/* Once the catalog is stored, the indexer leaves the lane alone. */
	do {
		view_close(&view);
		sched_yield();
		ck_assert(!view_open(&view, reader, model->writer, NULL));
	} while (!streamfs_handle_is_set(view.streams[0].note.catalog));
	falsify(model, &view, view.streams[0].entries.data, _i);
	ck_assert(!verify_stream(&view, &view.streams[0], &found, &model->error));
	ck_assert_msg(found.faulty == (_i > 0), "%s", found.fault.message);
	view_close(&view);
	streamfs_reader_close(reader);
	model_free(model);
}
END_TEST

Suite *unit_suite(void)
{
	Suite *suite = suite_create("index");
	TCase *tests = tcase_create("parts");

	tcase_add_loop_test(tests, references_lapse_on_eviction_and_branches_go_with_them, 0, 2);
	tcase_add_test(tests, a_combined_branch_reads_its_members_and_takes_no_items);
	tcase_add_loop_test(tests, the_planner_picks_keys, 0, 8);
	tcase_add_loop_test(tests, floods_and_scans_do_not_saturate_signatures, TRAFFIC_FLOWS,
			    TRAFFIC_SCAN + 1);
	tcase_add_loop_test(tests, verification_notices_an_index_that_is_wrong_but_undamaged, 0, 5);
	suite_add_tcase(suite, tests);
	return suite;
}
