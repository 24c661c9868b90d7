/* Settings, `paper`, `lru`, and what holds for every policy. */
#include <errno.h>

#include "common/macros.h"
#include "tests/policy/cache_fixture.h"
#include "tests/support/random.h"

#define CAPACITY 40
#define BLOCKS 120

/* Section 5.1 read literally, over an array. A priority of 0 is the write buffer. */
struct model {
	struct model_block {
		bool cached;
		int priority;
		uint64_t used;
	} blocks[BLOCKS];
	int threshold, buffer;
	uint64_t time;
};

/* Twice the priority, which leaves room for an overflowing write buffer between the last two. */
static int model_standing(const struct model_block *block, bool overflowing)
{
	return block->priority == 0 && overflowing ? 15 : 2 * block->priority;
}

static bool model_make_room(struct model *model, int priority)
{
	struct model_block *victim = NULL, *end = model->blocks + BLOCKS;
	int count = 0, buffered = 0;

	for (struct model_block *block = model->blocks; block < end; block++) {
		count += block->cached;
		buffered += block->cached && block->priority == 0;
	}

	bool overflowing = buffered > model->buffer;

	for (struct model_block *block = model->blocks; block < end && count == CAPACITY; block++) {
		int lower = victim ? model_standing(block, overflowing) -
					     model_standing(victim, overflowing)
				   : 1;

		if (block->cached && (lower > 0 || (lower == 0 && block->used < victim->used)))
			victim = block;
	}
	if (victim && model_standing(victim, overflowing) < 2 * priority)
		return false;
	if (victim)
		victim->cached = false;
	return true;
}

static enum simulator_outcome model_access(struct model *model, uint64_t number, int priority)
{
	struct model_block *block = &model->blocks[number];
	bool hit = block->cached;

	if (!hit && (priority >= model->threshold || !model_make_room(model, priority)))
		return SIMULATOR_BYPASSED;
	if (priority < model->threshold || priority == 8)
		*block = (struct model_block){ true, priority, ++model->time };
	return hit ? SIMULATOR_HIT : SIMULATOR_ALLOCATED;
}

START_TEST(paper_and_lru_agree_with_a_literal_model)
{
	static const struct {
		const char *settings;
		int threshold, buffer;
	} cases[] = {
		{ "policy=lru", 7, 0 },
		{ "policy=paper", 7, 4 },
		{ "policy=paper t=4 b=50%", 4, 20 },
		{ "policy=paper t=8 b=0", 8, 0 },
		{ "policy=paper t=0", 0, 4 },
		{ "policy=paper b=100% lun.0.cap=10%", 7, 40 },
	};

	for (size_t i = 0; i < ARRAY_LENGTH(cases); i++) {
		struct model model = { .threshold = cases[i].threshold, .buffer = cases[i].buffer };
		struct simulator *cache = cache_with(cases[i].settings, CAPACITY);
		uint64_t random = i;

		for (int step = 0; step < 20000; step++) {
			uint64_t number = random_below(&random, BLOCKS);
			uint8_t io_class = 1 + random_below(&random, 9);
			int priority = i == 0 ? 1 : io_class % CLASS_UPDATE;

			if (step % 50 == 0) {
				simulator_discard(cache, 0, number, 1);
				model.blocks[number].cached = false;
			} else if (touch(cache, 0, io_class, number) !=
				   model_access(&model, number, priority)) {
				ck_abort_msg("%s differs at step %d", cases[i].settings, step);
			}
		}
		simulator_destroy(cache);
	}
}
END_TEST

START_TEST(paper_takes_each_of_the_six_actions)
{
	struct simulator *cache = cache_with("policy=paper b=50% class.12.priority=2", 2);

	ck_assert_int_eq(touch(cache, 0, CLASS_SEQUENTIAL, 1), SIMULATOR_BYPASSED);
	ck_assert_int_eq(touch(cache, 0, 12, 1), SIMULATOR_ALLOCATED);
	ck_assert_int_eq(touch(cache, 0, CLASS_RANDOM2, 2), SIMULATOR_ALLOCATED);
	ck_assert_int_eq(touch(cache, 0, CLASS_RANDOM3, 3), SIMULATOR_BYPASSED);
	ck_assert_int_eq(touch(cache, 0, CLASS_SEQUENTIAL, 1), SIMULATOR_HIT);
	ck_assert_int_eq(simulator_block(cache, simulator_find(cache, 0, 1)).io_class, 12);
	ck_assert_int_eq(touch(cache, 0, CLASS_EVICT, 1), SIMULATOR_HIT);
	ck_assert_int_eq(simulator_block(cache, simulator_find(cache, 0, 1)).io_class, CLASS_EVICT);
	ck_assert_int_eq(touch(cache, 0, CLASS_UPDATE, 3), SIMULATOR_ALLOCATED);
	ck_assert(!cached(cache, 0, 1, 1) && cached(cache, 0, 2, 2) == 2);
	simulator_destroy(cache);
}
END_TEST

START_TEST(no_block_is_lost_across_changes_of_policy)
{
	static const char *const settings[] = {
		"policy=lru",
		"policy=paper",
		"",
		"t=3 b=0",
		"t=8 cache_scans=eager",
		"lun.1.cap=10%",
		"policy=paper class.update.priority=5 class.temp.priority=buffer",
		"class.random1.reserve=60% lun.0.reserve=50% class.update.cap=4K class.temp.cap=0",
	};
	uint64_t random = 1;

	for (uint32_t capacity = 1; capacity < 300; capacity *= 6) {
		struct simulator *cache = cache_with("", capacity);

		for (int step = 0; step < 30000; step++) {
			uint8_t volume = random_below(&random, 2),
				io_class = random_below(&random, 12);

			if (step % 500 == 0)
				reconfigure(
					cache,
					settings[random_below(&random, ARRAY_LENGTH(settings))]);
			touch(cache, volume, io_class, random_below(&random, 3 * capacity));
		}
		/* Were a block missing from the queues, it would never be evicted. */
		reconfigure(cache, "policy=lru");
		pass(cache, 2, CLASS_NONE, 0, capacity);
		ck_assert_uint_eq(cached(cache, 2, 0, capacity), capacity);
		simulator_destroy(cache);
	}
}
END_TEST

static struct policy_block describe_any(void *context, uint32_t slot)
{
	(void)context;
	(void)slot;
	return (struct policy_block){ .io_class = CLASS_RANDOM1 };
}

START_TEST(a_moved_block_keeps_its_place)
{
	struct policy_settings settings = settings_from("policy=paper");
	struct policy *policy =
		policy_create(&settings, 8, 3, (struct policy_owner){ .describe = describe_any });
	struct policy_access access = { .block.io_class = CLASS_RANDOM1 };

	for (uint32_t slot = 0; slot < 3; slot++)
		policy_insert(policy, slot, &access);
	for (uint32_t slot = 0; slot < 3; slot++)
		policy_move(policy, slot, 7 - slot);
	for (uint32_t slot = 7; slot > 4; slot--) {
		ck_assert_uint_eq(policy_victim(policy, &access), slot);
		policy_remove(policy, slot, POLICY_EVICTED);
	}
	ck_assert_uint_eq(policy_victim(policy, &access), POLICY_NO_SLOT);
	policy_destroy(policy);
}
END_TEST

START_TEST(memory_is_within_its_budget_at_100_gib)
{
	uint32_t slots = 100 << 18;
	struct policy_settings settings = settings_from("");
	struct policy *policy = policy_create(&settings, slots, slots, (struct policy_owner){ 0 });

	ck_assert_double_le((double)policy_memory(policy) / slots, 2.95);
	policy_destroy(policy);
}
END_TEST

static void print_setting(void *context, const char *key, const char *value)
{
	fprintf(context, "%s=%s ", key, value);
}

START_TEST(settings_are_listed_as_they_can_be_set)
{
	struct policy_settings settings = settings_from(
		"Policy=PAPER T=5 b=2.5 cache_scans=eager class.12.priority=buffer class.Temp.cap=1.5gb "
		"lun.254.reserve=20% lun.3.cap=5% lun.4.cap=5% lun.4.cap=none");
	char text[512];
	FILE *out = fmemopen(text, sizeof(text), "w");

	policy_settings_forget_volume(&settings, 3);
	policy_settings_each(&settings, print_setting, out);
	fclose(out);
	ck_assert_str_eq(text,
			 "policy=paper threshold=5 write_buffer=2.50% cache_scans=eager "
			 "class.temp.cap=1536M class.user12.priority=buffer lun.254.reserve=20% ");
	settings = settings_from(text);
	ck_assert_uint_eq(policy_settings_known_classes(&settings), CLASS_BUILT_IN_MASK | 1 << 12);
	ck_assert_uint_eq(policy_amount_blocks(settings.volumes[254].reserve, 1000, 0), 200);
}
END_TEST

START_TEST(bad_settings_change_nothing)
{
	static const struct {
		const char *key, *value;
		int result;
	} cases[] = {
		{ "policy", "arc", -EINVAL },
		{ "t", "9", -EINVAL },
		{ "b", "101%", -EINVAL },
		{ "class.warm.cap", "1%", -EINVAL },
		{ "class.none.cap", "1%", -EINVAL },
		{ "class.temp.priority", "0", -EINVAL },
		{ "lun.255.cap", "1%", -EINVAL },
		{ "lun.2.cap", "20", -EINVAL },
		{ "lun.1.cap", "10%", -EINVAL },
		{ "lun.2.reserve", "41%", -EINVAL },
		{ "lun.2.priority", "1", -ENOENT },
		{ "ssd_writes_per_day", "500", -EINVAL },
		{ "colour", "red", -ENOENT },
	};
	struct policy_settings settings = settings_from("lun.1.reserve=60%"), before = settings;
	struct error error;

	for (size_t i = 0; i < ARRAY_LENGTH(cases); i++) {
		ck_assert_int_eq(
			policy_settings_set(&settings, cases[i].key, cases[i].value, &error),
			cases[i].result);
		ck_assert_ptr_nonnull(strstr(error.message, cases[i].key));
		ck_assert_mem_eq(&settings, &before, sizeof(settings));
	}
}
END_TEST

Suite *unit_suite(void)
{
	Suite *suite = suite_create("policy");
	TCase *tests = tcase_create("policy");

	tcase_add_test(tests, paper_and_lru_agree_with_a_literal_model);
	tcase_add_test(tests, paper_takes_each_of_the_six_actions);
	tcase_add_test(tests, no_block_is_lost_across_changes_of_policy);
	tcase_add_test(tests, a_moved_block_keeps_its_place);
	tcase_add_test(tests, memory_is_within_its_budget_at_100_gib);
	tcase_add_test(tests, settings_are_listed_as_they_can_be_set);
	tcase_add_test(tests, bad_settings_change_nothing);
	suite_add_tcase(suite, tests);
	return suite;
}
