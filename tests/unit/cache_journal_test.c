/* The journal: what a write costs the SSD, when it may be acknowledged, and long replays. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "backing/engine.h"
#include "classifier/class.h"
#include "tests/engine/rig.h"
#include "tests/support/random.h"
#include "tests/support/unit.h"

#define BLOCKS 64
#define BATCH 32

static struct rig rig;
static uint64_t bytes, flushes;

static void count(struct sim *sim, const struct sim_disk *disk, const struct io *io)
{
	if (disk != sim->disks)
		return;
	bytes += io->operation == IO_WRITE ? io->length : 0;
	flushes += io->operation == IO_FLUSH;
}

static void start(uint32_t sector)
{
	rig_create(&rig, 1, BLOCKS * BLOCK, PAGE_MAX_DELTAS * BLOCK);
	rig_ssd(&rig)->alignment = sector;
	ck_assert_int_eq(rig_format(&rig, 4 * BLOCKS, 8192, false), 0);
	ck_assert_int_eq(rig_open(&rig), 0);
	ck_assert_int_eq(rig_set(&rig, "idle_clean", "off"), 0);
	ck_assert_int_eq(rig_write(&rig, 0, 0, BLOCKS * BLOCK, CLASS_TEMP, 1), 0);
	rig_idle(&rig, 3 * NS_PER_SECOND);
	rig.sim->observe = count;
	bytes = flushes = 0;
}

/* Returns the SSD's bytes for each of the host's. */
static double write_batches(unsigned int batches, unsigned int depth, bool durable)
{
	struct cache_request requests[BATCH];
	void *data = memset(io_allocate(BLOCK), 2, BLOCK);

	for (unsigned int batch = 0; batch < batches; batch++) {
		for (unsigned int i = 0; i < depth; i++) {
			requests[i] = (struct cache_request){
				CACHE_WRITE,	 .offset = (batch + 2 * i) % BLOCKS * BLOCK,
				.length = BLOCK, .io_class = CLASS_TEMP,
				.buffer = data,	 .durable = durable,
			};
			rig_submit(&rig, 0, &requests[i]);
		}
		for (unsigned int i = 0; i < depth; i++)
			ck_assert_int_eq(rig_await(&rig, &requests[i]), 0);
	}
	free(data);
	return (double)bytes / (double)(BLOCK * batches * depth);
}

START_TEST(a_lone_write_costs_its_data_and_a_draft)
{
	bool short_sectors = _i % 2, durable = _i / 2;

	start(short_sectors ? 512 : 4096);
	ck_assert_double_le(write_batches(1000, 1, durable), short_sectors ? 1.35 : 2.03);
	ck_assert_uint_le(flushes, durable ? 1010 : 10);
	rig_destroy(&rig);
}
END_TEST

START_TEST(a_sync_flushes_only_if_a_write_needs_it)
{
	start(512);
	write_batches(1, 1, _i);
	ck_assert_int_eq(rig_sync(&rig, 1), 0);
	ck_assert_uint_eq(flushes, _i);
	for (int round = 0; round < 2; round++) {
		ck_assert_int_eq(rig_sync(&rig, 0), 0);
		ck_assert_uint_eq(flushes, 1);
	}
	ck_assert_uint_eq(bytes, BLOCK + 512);
	rig_destroy(&rig);
}
END_TEST

START_TEST(drafts_fit_a_member_with_larger_sectors)
{
	struct cache_job job = { CACHE_JOB_ADD_MEMBER, .new_member = RIG_MIRROR };

	start(512);
	rig_add_mirror(&rig);
	rig_member(&rig, 1)->alignment = 4096;
	cache_start_job(rig.cache, &job);
	while (job.result == -EINPROGRESS)
		write_batches(1, 1, false);
	ck_assert_msg(!job.result, "%s", job.error.message);
	ck_assert_int_eq(rig_write(&rig, 0, 0, BLOCK, CLASS_TEMP, 3), 0);
	rig_crash(&rig, SIM_KILL);
	rig_plug(&rig, 0, false);
	ck_assert_int_eq(rig_open(&rig), 0);
	ck_assert_int_eq(rig_read(&rig, 0, 0, BLOCK, CLASS_TEMP), 3);
	rig_destroy(&rig);
}
END_TEST

START_TEST(a_draft_counts_only_after_the_page_before_it)
{
	void *data = memset(io_allocate(PAGE_MAX_DELTAS * BLOCK), 2, PAGE_MAX_DELTAS * BLOCK);
	struct cache_request in_page = { CACHE_WRITE, .length = PAGE_MAX_DELTAS * BLOCK,
					 .io_class = CLASS_TEMP, .buffer = data };
	struct cache_request in_draft = in_page;

	start(512);
	ck_assert_int_eq(rig_write(&rig, 1, 0, BLOCK, CLASS_TEMP, 1), 0);
	rig_idle(&rig, 3 * NS_PER_SECOND);

	uint64_t page_offset = geometry_page_offset(&rig.cache->superblock.geometry,
						    rig.cache->journal.open, false);

	rig_ssd(&rig)->faults = (struct sim_faults){ .stalled = true,
						     .from = page_offset,
						     .to = page_offset + BLOCK };
	bytes = 0;
	in_draft.length = BATCH * BLOCK;
	rig_submit(&rig, 1, &in_page);
	rig_submit(&rig, 0, &in_draft);
	rig_idle(&rig, 100 * NS_PER_MS);
	ck_assert_uint_eq(bytes, in_page.length + in_draft.length + 1024);
	ck_assert(in_page.done && in_draft.done);

	/* The page never lands, and the next opening gives its number to another. */
	rig_crash(&rig, SIM_KILL);
	sim_overwrite(rig_ssd(&rig), page_offset, NULL, BLOCK);
	for (int opening = 0; opening < 2; opening++) {
		ck_assert_int_eq(rig_open(&rig), 0);
		ck_assert_int_eq(rig_read(&rig, 0, 0, BLOCKS * BLOCK, CLASS_TEMP), 1);
		rig_crash(&rig, SIM_KILL);
	}
	rig_destroy(&rig);
	free(data);
}
END_TEST

/* Blocks move between slots that the replay has swept and slots that it has yet to sweep. */
START_TEST(a_sweep_of_many_pages_follows_blocks_that_move)
{
	uint8_t values[1500] = { 0 };
	uint64_t random = 1, written = 0;

	rig_create(&rig, 1, sizeof(values) * BLOCK, BLOCK);
	ck_assert_int_eq(rig_format(&rig, sizeof(values), 256, false), 0);
	ck_assert_int_eq(rig_open(&rig), 0);
	for (int round = 0; round < 3; round++) {
		for (int i = 0; i < 2000; i++) {
			uint64_t block = random_below(&random, sizeof(values));

			written += !values[block];
			values[block] = 1 + i % 255;
			ck_assert_int_eq(
				rig_write(&rig, 0, block * BLOCK, BLOCK, CLASS_TEMP, values[block]),
				0);
		}
		rig_crash(&rig, SIM_KILL);
		ck_assert_int_eq(rig_open(&rig), 0);
		ck_assert_uint_eq(rig_stats(&rig).cached_blocks, written);
		for (uint64_t block = 0; block < sizeof(values); block++)
			if (values[block])
				ck_assert_int_eq(
					rig_read(&rig, 0, block * BLOCK, BLOCK, CLASS_TEMP),
					values[block]);
	}
	rig_destroy(&rig);
}
END_TEST

/* Its ring is read in several chunks, ahead of the replay, and one of them may be unreadable. */
START_TEST(a_long_journal_is_read_whole)
{
	rig_create(&rig, 1, BLOCKS * BLOCK, BLOCK);
	ck_assert_int_eq(rig_format(&rig, 800000, 16, false), 0);
	ck_assert_int_eq(rig_open(&rig), 0);
	ck_assert_int_eq(rig_write(&rig, 0, 0, BLOCKS * BLOCK, CLASS_TEMP, 1), 0);
	while (!journal_await_swept(&rig.cache->journal, 5500))
		cache_poll(rig.cache);

	uint64_t bad = geometry_page_offset(&rig.cache->superblock.geometry,
					    rig.cache->journal.open - 700, false);

	ck_assert_int_eq(rig_close(&rig), 0);
	rig_ssd(&rig)->faults =
		(struct sim_faults){ .read = _i ? -EIO : 0, .from = bad, .to = bad + 1 };
	ck_assert_msg(!rig_open(&rig), "%s", rig.error.message);
	ck_assert_uint_eq(rig_stats(&rig).mended_metadata_blocks, _i);
	ck_assert_int_eq(rig_read(&rig, 0, 0, BLOCKS * BLOCK, CLASS_TEMP), 1);
	rig_destroy(&rig);
}
END_TEST

Suite *unit_suite(void)
{
	Suite *suite = suite_create("cache journal");
	TCase *cases = tcase_create("chosen");

	tcase_add_loop_test(cases, a_lone_write_costs_its_data_and_a_draft, 0, 4);
	tcase_add_loop_test(cases, a_sync_flushes_only_if_a_write_needs_it, 0, 2);
	tcase_add_test(cases, drafts_fit_a_member_with_larger_sectors);
	tcase_add_test(cases, a_draft_counts_only_after_the_page_before_it);
	tcase_add_test(cases, a_sweep_of_many_pages_follows_blocks_that_move);
	tcase_add_loop_test(cases, a_long_journal_is_read_whole, 0, 2);
	suite_add_tcase(suite, cases);
	return suite;
}
