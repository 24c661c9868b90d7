#include <string.h>

#include "target/plugin/tgt/data_buffers.h"
#include "tests/support/random.h"
#include "tests/support/unit.h"

#define PAGE ((size_t)4096)
#define HELD 400

struct held {
	uint8_t *bytes;
	size_t length;
};

static void check_and_give(struct held *held, int value, size_t lead)
{
	if (!held->bytes)
		return;
	ck_assert_int_eq(held->bytes[0], value);
	ck_assert(!memcmp(held->bytes, held->bytes + 1, held->length - 1));
	data_buffer_give(held->bytes + (data_buffer_is_pooled(held->bytes) ? lead : 0));
	held->bytes = NULL;
}

START_TEST(no_two_buffers_overlap_even_in_their_spare_pages)
{
	static struct held held[HELD];
	uint64_t seed = 1;
	int pooled = 0, rounds = 4000;

	for (int round = 0; round < rounds; round++) {
		int i = (int)random_below(&seed, HELD);
		size_t size = 1 + random_below(&seed, PAGE << random_below(&seed, 10));

		check_and_give(&held[i], i % 256, random_below(&seed, PAGE));
		held[i] = (struct held){ data_buffer_take(size), size };
		ck_assert(held[i].bytes && (uintptr_t)held[i].bytes % PAGE == 0);
		if (data_buffer_is_pooled(held[i].bytes)) {
			held[i].length = (size + PAGE - 1) / PAGE * PAGE + PAGE;
			pooled++;
		}
		memset(held[i].bytes, i % 256, held[i].length);
	}
	for (int i = 0; i < HELD; i++)
		check_and_give(&held[i], i % 256, 0);
	ck_assert(pooled >= HELD && rounds - pooled >= HELD); /* both sources were well used */
}
END_TEST

START_TEST(a_pool_that_one_size_used_up_serves_another_later)
{
	static void *small[10000];
	size_t count = 0;

	do
		small[count] = data_buffer_take(PAGE);
	while (data_buffer_is_pooled(small[count++]));
	while (count)
		data_buffer_give(small[--count]);
	ck_assert(data_buffer_is_pooled(data_buffer_take(64 * PAGE)));
}
END_TEST

Suite *unit_suite(void)
{
	Suite *suite = suite_create("data buffers");
	TCase *tests = tcase_create("all");

	tcase_add_test(tests, no_two_buffers_overlap_even_in_their_spare_pages);
	tcase_add_test(tests, a_pool_that_one_size_used_up_serves_another_later);
	suite_add_tcase(suite, tests);
	return suite;
}
