/* From a monitor's manifest, through messages, to an index node's verdict. */
#include <arpa/inet.h>
#include <errno.h>

#include "capture/cluster/manifest.h"
#include "capture/cluster/roster.h"
#include "capture/cluster/summary_cache.h"
#include "capture/index/ranges.h"
#include "capture/index/signature.h"
#include "capture/query/summary.h"
#include "tests/support/random.h"
#include "tests/support/unit.h"

#define WIDTH 4
#define PROBES 8
#define RUN_LENGTH 6
#define STREAM 7

struct summary {
	struct summary_header header;
	uint8_t slices[SLICE_COUNT][WIDTH];
};

/* Covers chunk `ordinal`, in the given second, with the hosts 10.0.0.0 + first and up. */
static struct summary summary_of(uint64_t ordinal, int64_t second, uint32_t first, uint32_t hosts)
{
	int64_t time = second * (int64_t)NS_PER_SECOND;
	struct summary summary = { .header = { .magic = ARCHIVE_MAGIC,
					       .version = SUMMARY_VERSION,
					       .first_ordinal = ordinal,
					       .end_ordinal = ordinal + 1,
					       .totals = { time, time, hosts, hosts },
					       .probes.of[KEY_HOST] = PROBES,
					       .width = WIDTH } };

	ranges_init(&summary.header.ranges);
	summary.header.ranges.features = FEATURE_IPV4;
	for (uint32_t host = first; host < first + hosts; host++) {
		uint32_t bytes = htonl(0x0a000000 + host);
		struct address address;
		uint64_t hash;

		address_set_ipv4(&address, (const uint8_t *)&bytes);
		ranges_add_address(&summary.header.ranges, &address);
		hash = key_hash_host(&address);
		signature_slice_add(summary.slices[signature_slice(hash)], WIDTH, hash, PROBES);
	}
	return summary;
}

static struct summary_run publish(struct manifest *manifest, struct summary summary,
				  struct array *bytes)
{
	struct message message = { .kind = MESSAGE_SUMMARY,
				   .tail = &summary,
				   .tail_length = sizeof(summary) };
	struct summary_run run =
		manifest_extend(manifest, STREAM, &summary.header,
				message_hash(&summary, sizeof(summary)), &message.link);

	ck_assert_int_eq(manifest_put(manifest, &run), 0);
	ck_assert_int_eq(message_encode(&message, bytes), 0);
	return run;
}

static enum run_verdict judge(struct summary_cache *cache, uint64_t digest, uint32_t host,
			      int64_t last)
{
	struct expression_error fault;
	struct expression *expression;
	enum run_verdict verdict;
	char text[32];

	snprintf(text, sizeof(text), "host 10.0.%u.%u", host >> 8 & 255, host & 255);
	ck_assert_int_eq(expression_parse(text, 0, &expression, &fault), 0);
	verdict = summary_cache_test(cache, digest, expression, 0, last);
	expression_free(expression);
	return verdict;
}

START_TEST(lost_repeated_and_damaged_summaries_never_deny_a_match)
{
	struct summary_cache *cache = summary_cache_create(INDEX_MONITORS, P_tmpdir);
	struct manifest manifest = { 0 };
	struct array bytes = { 0 };
	uint64_t random = _i;
	bool whole = true;

	for (uint32_t i = 0; i < RUN_LENGTH; i++) {
		struct summary_run run = publish(&manifest, summary_of(i, i, i, 1), &bytes);
		uint64_t fate = random_below(&random, 12);

		if (fate == 1)
			((uint8_t *)bytes.data)[random_below(&random, bytes.size)] ^= 1;
		whole &= fate > 1;
		if (fate)
			ck_assert_int_eq(summary_cache_add(cache, bytes.data, bytes.size), whole);
		if (fate == 2)
			ck_assert_int_eq(summary_cache_add(cache, bytes.data, bytes.size), 0);
		for (uint32_t host = 0; host < RUN_LENGTH; host++) {
			enum run_verdict truth = host <= i ? RUN_MAYBE : RUN_NO_MATCH;

			ck_assert_int_eq(judge(cache, run.digest, host, INT64_MAX),
					 whole ? truth : RUN_UNKNOWN);
		}
		if (whole && i)
			ck_assert_int_eq(judge(cache, run.digest, i, 0), RUN_NO_MATCH);
	}
	ck_assert_uint_eq(manifest_count(&manifest), 1);
	array_free(&bytes);
	array_free(&manifest.runs);
	summary_cache_destroy(cache);
}
END_TEST

START_TEST(a_group_summary_covers_its_runs_even_when_too_full)
{
	struct summary_cache *monitors = summary_cache_create(INDEX_MONITORS, P_tmpdir);
	struct summary_cache *groups = summary_cache_create(INDEX_GROUPS, P_tmpdir);
	struct array bytes = { 0 }, digests = { 0 }, sum = { 0 };
	struct manifest manifests[2] = { 0 };
	struct message message;
	struct summary_run runs[2];

	for (uint32_t i = 0; i < 4; i++) {
		runs[i % 2] = publish(&manifests[i % 2], summary_of(i / 2, i, 2 * i, 1), &bytes);
		ck_assert_int_eq(summary_cache_add(monitors, bytes.data, bytes.size), 1);
	}
	ck_assert_int_eq(summary_cache_merge(monitors, &digests, &sum), 0);
	ck_assert_uint_eq(ARRAY_COUNT(&digests, uint64_t), 2);
	message = (struct message){ .kind = MESSAGE_GROUP,
				    .items = digests.data,
				    .count = 2,
				    .tail = sum.data,
				    .tail_length = sum.size };
	ck_assert_int_eq(message_encode(&message, &bytes), 0);
	ck_assert_int_eq(summary_cache_add(groups, bytes.data, bytes.size), 1);
	for (uint32_t host = 0; host < 16; host++)
		ck_assert_int_eq(judge(groups, runs[host / 8].digest, host % 8, INT64_MAX),
				 host % 2 ? RUN_NO_MATCH : RUN_MAYBE);

	runs[0] = publish(&manifests[0], summary_of(2, 9, 100, 10000), &bytes);
	ck_assert_int_eq(judge(groups, runs[0].digest, 100, INT64_MAX), RUN_UNKNOWN);
	ck_assert_int_eq(summary_cache_add(monitors, bytes.data, bytes.size), 1);
	sum.size = 0;
	ck_assert_int_eq(summary_cache_merge(monitors, &digests, &sum), 0);
	ck_assert_uint_eq(sum.size, sizeof(struct summary_header));
	message = (struct message){ .kind = MESSAGE_GROUP,
				    .items = &runs[0].digest,
				    .count = 1,
				    .tail = sum.data,
				    .tail_length = sum.size };
	ck_assert_int_eq(message_encode(&message, &bytes), 0);
	ck_assert_int_eq(summary_cache_add(groups, bytes.data, bytes.size), 1);
	ck_assert_int_eq(judge(groups, runs[0].digest, 1, INT64_MAX), RUN_MAYBE);
	ck_assert_int_eq(judge(groups, runs[0].digest, 60000, INT64_MAX), RUN_NO_MATCH);
	array_free(&manifests[0].runs);
	array_free(&manifests[1].runs);
	array_free(&bytes);
	array_free(&digests);
	array_free(&sum);
	summary_cache_destroy(monitors);
	summary_cache_destroy(groups);
}
END_TEST

START_TEST(a_full_manifest_still_accounts_for_all_time)
{
	const uint64_t count = MANIFEST_MOST_RUNS + 9;
	struct array newest = { 0 }, older = { 0 };
	struct manifest manifest = { 0 };
	struct chain_link link;
	struct heartbeat heartbeat;

	for (uint64_t i = 0; i < count; i++) {
		int64_t time = (int64_t)i * INTERVAL_NS;
		struct summary_header header = { .first_ordinal = i,
						 .end_ordinal = i + 1,
						 .totals = { time, time + 5, 1, 1 } };
		struct summary_run run = manifest_extend(&manifest, STREAM, &header, i + 1, &link);

		if (manifest_put(&manifest, &run))
			ck_abort();
	}
	ck_assert_uint_eq(manifest_count(&manifest), MANIFEST_MOST_RUNS);
	ck_assert_uint_eq(manifest_run(&manifest, 0)->digest, 0);
	ck_assert_int_eq(manifest_run(&manifest, 0)->min_time, 0);
	ck_assert_int_eq(manifest_run(&manifest, 0)->max_time, 9 * INTERVAL_NS + 5);

	ck_assert(!manifest_drop_ending_by(&manifest, STREAM, 9));
	ck_assert(manifest_drop_ending_by(&manifest, STREAM, 20));
	ck_assert(!manifest_drop_starting_from(&manifest, STREAM + 1, 0));
	ck_assert(manifest_drop_starting_from(&manifest, STREAM, 25));
	ck_assert_int_eq(manifest_split(&manifest, &newest, &older, &heartbeat), 0);
	ck_assert_uint_eq(ARRAY_COUNT(&newest, struct summary_run), MANIFEST_RUNS_IN_HEARTBEAT);
	ck_assert_int_eq(heartbeat.manifest_min_time, 20 * INTERVAL_NS);
	ck_assert_int_eq(heartbeat.manifest_max_time, 21 * INTERVAL_NS + 5);
	array_free(&newest);
	array_free(&older);
	array_free(&manifest.runs);
}
END_TEST

START_TEST(turns_are_shared_and_only_a_lost_monitor_s_move)
{
	struct roster roster = { 0 };
	unsigned int turns[10] = { 0 };

	for (int i = 9; i >= 0; i--) {
		struct monitor_name name = { "g", { (char)('0' + i) } };

		roster_add(&roster, &name)->state = MEMBER_RUNNING;
	}
	for (uint32_t interval = 0; interval < 1000; interval++) {
		const struct member *node = roster_index_node(&roster, "g", interval);

		turns[node - roster.members]++;
		roster.members[3].state = MEMBER_SILENT;
		if ((roster_index_node(&roster, "g", interval) == node) ==
		    (node->name.node[0] == '3'))
			ck_abort_msg("interval %u", interval);
		roster.members[3].state = MEMBER_RUNNING;
	}
	for (int i = 0; i < 10; i++)
		ck_assert(turns[i] > 60 && turns[i] < 140);
	ck_assert_ptr_null(roster_index_node(&roster, "another", 0));
	roster_free(&roster);
}
END_TEST

/* Servers hold these bytes across upgrades. */
START_TEST(version_1_is_read_and_a_later_one_is_told_apart)
{
	uint8_t bytes[] = "HYCL\1\0\4\0\1\0\0\0\2\0\0\0\7\0\0\0\0\0\0\0ab";
	struct message message;
	uint64_t digest;

	ck_assert_int_eq(message_decode(bytes, sizeof(bytes) - 1, MESSAGE_GROUP, &message), 0);
	message_item(&message, 0, &digest);
	ck_assert_uint_eq(digest, 7);
	ck_assert_mem_eq(message.tail, "ab", 2);
	for (size_t length = 0; length < sizeof(bytes) - 1; length++)
		ck_assert_int_eq(message_decode(bytes, length, MESSAGE_GROUP, &message), -EBADMSG);
	ck_assert_int_eq(message_decode(bytes, sizeof(bytes) - 1, MESSAGE_HEARTBEAT, &message),
			 -EBADMSG);
	bytes[4] = 2;
	ck_assert_int_eq(message_decode(bytes, sizeof(bytes) - 1, MESSAGE_GROUP, &message),
			 -ENOTSUP);
}
END_TEST

Suite *unit_suite(void)
{
	Suite *suite = suite_create("distributed index");
	TCase *tests = tcase_create("all");

	tcase_set_timeout(tests, 60);
	tcase_add_loop_test(tests, lost_repeated_and_damaged_summaries_never_deny_a_match, 0, 30);
	tcase_add_test(tests, a_group_summary_covers_its_runs_even_when_too_full);
	tcase_add_test(tests, a_full_manifest_still_accounts_for_all_time);
	tcase_add_test(tests, turns_are_shared_and_only_a_lost_monitor_s_move);
	tcase_add_test(tests, version_1_is_read_and_a_later_one_is_told_apart);
	suite_add_tcase(suite, tests);
	return suite;
}
