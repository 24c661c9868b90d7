/* Reading around, measuring a disk, and the limit on SSD writes. */
#include <errno.h>

#include "backing/engine.h"
#include "backing/io/cost.h"
#include "classifier/class.h"
#include "tests/engine/rig.h"
#include "tests/model/timing.h"
#include "tests/policy/cache_fixture.h"
#include "tests/support/random.h"

#define CAPACITY 2048
#define DISK_BLOCKS 16384
#define MIB (UINT64_C(1) << 20)
#define DAY_NS (86400 * NS_PER_SECOND)

static struct rig rig;

static void set_up(void)
{
	rig_create(&rig, 1, DISK_BLOCKS * BLOCK, 64 * BLOCK);
	ck_assert_int_eq(rig_format(&rig, CAPACITY, 0, false), 0);
	ck_assert_int_eq(rig_open(&rig), 0);
}

static void tear_down(void)
{
	rig_destroy(&rig);
}

static int read_block(uint64_t block)
{
	return rig_read(&rig, 0, block * BLOCK, BLOCK, CLASS_RANDOM1);
}

/* Scattered probes of a small table, which soon make reading around pay. */
static void teach_locality(void)
{
	uint64_t random = 1;

	for (int i = 0; i < 300; i++)
		ck_assert_int_eq(read_block(8192 + random_below(&random, 1024)), 0);
	ck_assert_uint_gt(rig_stats(&rig).read_around_blocks, 0);
}

START_TEST(a_miss_brings_its_neighbours_and_spares_dirty_ones)
{
	uint8_t old[2 * BLOCK];

	teach_locality();
	memset(old, 5, sizeof(old));
	sim_overwrite(rig_disk(&rig, 0), 1024 * BLOCK, old, sizeof(old));
	ck_assert_int_eq(rig_write(&rig, 0, 1025 * BLOCK, BLOCK, CLASS_UPDATE, 9), 0);

	struct volume_stats before = rig_volume_stats(&rig, 0);

	ck_assert_int_eq(rig_read(&rig, 0, 1026 * BLOCK + 512, 1024, CLASS_RANDOM1), 0);
	ck_assert_int_eq(read_block(1024), 5);
	ck_assert_int_eq(read_block(1025), 9);

	struct volume_stats after = rig_volume_stats(&rig, 0);

	ck_assert_uint_eq(after.disk.read.requests, before.disk.read.requests + 1);
	ck_assert_uint_eq(after.classes[CLASS_RANDOM1].read_misses,
			  before.classes[CLASS_RANDOM1].read_misses + 1);
}
END_TEST

START_TEST(a_bad_sector_nearby_fails_only_the_read_that_asks_for_it)
{
	teach_locality();
	rig_disk(&rig, 0)->faults =
		(struct sim_faults){ .read = -EIO, .from = 1025 * BLOCK, .to = 1026 * BLOCK };
	ck_assert_int_eq(read_block(1024), 0);
	ck_assert_int_eq(read_block(1025), -EIO);
}
END_TEST

START_TEST(a_write_beside_a_miss_is_not_undone)
{
	teach_locality();
	for (uint64_t block = 0; block < 8192; block += 256) {
		struct cache_request write = { CACHE_WRITE, CLASS_SEQUENTIAL,
					       .offset = (block + 1) * BLOCK, .length = BLOCK,
					       .buffer = memset(io_allocate(BLOCK), 7, BLOCK) };
		struct cache_request read = { CACHE_READ, CLASS_RANDOM1, .offset = block * BLOCK,
					      .length = BLOCK, .buffer = io_allocate(BLOCK) };
		bool write_first = block % 512;

		rig_submit(&rig, 0, write_first ? &write : &read);
		rig_submit(&rig, 0, write_first ? &read : &write);
		ck_assert_int_eq(rig_await(&rig, &write), 0);
		ck_assert_int_eq(rig_await(&rig, &read), 0);
		ck_assert_int_eq(read_block(block + 1), 7);
		free(write.buffer);
		free(read.buffer);
	}
}
END_TEST

START_TEST(what_was_read_ahead_is_counted_and_serves_once)
{
	uint64_t idle = rig_stats(&rig).memory_bytes;

	ck_assert_int_eq(rig_set(&rig, "cache_scans", "off"), 0);
	for (uint64_t block = 0; block < 256; block += 8)
		for (uint64_t start = 1024; start <= 4096; start += 3072)
			ck_assert_int_eq(rig_read(&rig, 0, (start + block) * BLOCK, 8 * BLOCK,
						  CLASS_SEQUENTIAL),
					 0);
	ck_assert_uint_ge(rig_stats(&rig).memory_bytes, idle + 2 * 64 * BLOCK);

	uint64_t reads = rig_volume_stats(&rig, 0).disk.read.requests;

	ck_assert_int_eq(read_block(1024 + 250), 0);
	ck_assert_uint_eq(rig_volume_stats(&rig, 0).disk.read.requests, reads + 1);
	rig_idle(&rig, 3 * NS_PER_SECOND);
	ck_assert_uint_lt(rig_stats(&rig).memory_bytes, idle + 2 * BLOCK);
}
END_TEST

START_TEST(the_ssd_is_written_no_more_than_its_daily_limit)
{
	uint64_t random = 1, start_ns = rig.sim->now_ns;
	uint8_t values[512] = { 0 };

	ck_assert_int_eq(rig_set(&rig, "ssd_writes_per_day", "4M"), 0);
	for (int i = 0; i < 3000; i++) {
		uint64_t index = random_below(&random, sizeof(values)), block = index * 31;

		if (i % 2) {
			values[index] = i;
			ck_assert_int_eq(rig_write(&rig, 0, block * BLOCK, BLOCK, CLASS_UPDATE,
						   values[index]),
					 0);
		} else {
			ck_assert_int_eq(read_block(block), values[index]);
		}
		rig.sim->now_ns += i % 100 == 99 ? DAY_NS / 32 : 0;
		rig.sim->active_ns = rig.sim->now_ns;
	}
	ck_assert_uint_lt(rig.sim->now_ns - start_ns, DAY_NS);
	ck_assert_uint_le(rig_stats(&rig).ssd.write.bytes, 4 * MIB);
	ck_assert_uint_ge(rig_stats(&rig).ssd.write.bytes, 3 * MIB);
}
END_TEST

static void use_up_the_savings(void)
{
	ck_assert_int_eq(rig_set(&rig, "ssd_writes_per_day", "32M"), 0);
	ck_assert_int_eq(rig_job(&rig, CACHE_JOB_SAVE, 0, false), 0);
	for (uint64_t block = 0; !rig_stats(&rig).write_limit_reached; block += 8)
		ck_assert_int_eq(rig_write(&rig, 0, block * BLOCK, 8 * BLOCK, CLASS_TEMP, 1), 0);
}

START_TEST(a_restart_does_not_renew_the_daily_limit)
{
	use_up_the_savings();
	if (_i)
		rig_crash(&rig, SIM_KILL);
	else
		ck_assert_int_eq(rig_close(&rig), 0);
	ck_assert_int_eq(rig_open(&rig), 0);

	uint64_t before = rig_stats(&rig).cached_blocks;

	for (uint64_t block = 8192; block < 9216; block += 8)
		ck_assert_int_eq(rig_write(&rig, 0, block * BLOCK, 8 * BLOCK, CLASS_TEMP, 2), 0);
	ck_assert_uint_le(rig_stats(&rig).cached_blocks, before + (_i ? 96 : 0));
}
END_TEST

START_TEST(savings_grow_while_the_cache_is_closed)
{
	use_up_the_savings();

	/* As on opening, a day later, or with a clock that has been set back by one. */
	rig.cache->wear.resumed = false;
	rig.cache->superblock.wear.at += _i ? 86400 : -86400;
	rig_idle(&rig, NS_PER_SECOND);
	ck_assert_int_eq(rig_stats(&rig).write_limit_reached, _i);
}
END_TEST

/* Reads of all lengths, a fifth of which a busy processor delays by 3 ms. */
static struct disk_cost measure(struct cost_meter *meter, struct disk_cost real)
{
	uint64_t random = 1;

	for (int i = 0; i < 2000; i++) {
		uint64_t length = BLOCK << random_below(&random, 7);
		double ns = real.seek_ns + real.byte_ns * (double)length + (i % 5 ? 0 : 3e6);

		cost_observe(meter, (struct cost_sample){ random_below(&random, 1 << 18) * BLOCK,
							  length, meter->ended_ns,
							  meter->ended_ns + (uint64_t)ns, true });
	}
	return cost_estimate(meter);
}

START_TEST(answers_from_ram_are_no_measurement_but_those_of_flash_are)
{
	const struct disk_cost ram = { 20e3, 0.2 }, flash = { 80e3, 2 }, array = { 400e3, 1 };
	const double presumed = cost_estimate(&(struct cost_meter){ 0 }).seek_ns;
	struct cost_meter meter = { .is_behind_ram = true };

	ck_assert_double_eq(measure(&meter, ram).seek_ns, presumed);
	ck_assert_double_lt(measure(&meter, flash).seek_ns, presumed / 4);
	ck_assert_double_lt(measure(&meter, array).seek_ns, presumed / 4);
	ck_assert_double_eq(measure(&meter, ram).seek_ns, presumed);
	ck_assert_double_lt(measure(&(struct cost_meter){ 0 }, ram).seek_ns, presumed / 4);
}
END_TEST

/* The map's links have many bits to spare, one, or none. */
START_TEST(the_map_finds_just_the_keys_that_it_holds)
{
	static uint32_t slots[1024]; /* by key; plus one */
	struct map map;
	uint64_t random = 1;

	memset(slots, 0, sizeof(slots));
	ck_assert_int_eq(map_init(&map, 256), 0);
	map.slot_bits = _i ? 30U + _i : map.slot_bits;
	for (int i = 0; i < 20000; i++) {
		uint32_t slot = random_below(&random, map.slots);
		uint64_t key = random_below(&random, 1024), old = map.entries[slot].key;

		if (map_find(&map, key) != slots[key] - 1)
			ck_abort_msg("step %d finds the wrong slot", i);
		map_unlink(&map, slot);
		slots[old] = slots[old] == slot + 1 ? 0 : slots[old];
		if (slots[key])
			continue;
		map.entries[slot].key = key;
		map_link(&map, slot);
		slots[key] = slot + 1;
	}
	map_destroy(&map);
}
END_TEST

START_TEST(the_meter_finds_a_disks_costs_at_any_depth)
{
	struct timing timing = { .rotating = true,
				 .stroke = 1 << 30,
				 .seek_saving = _i % 2 * 0.95 };
	struct cost_meter meter = { 0 };
	uint64_t random = 1, now_ns = 0, started_ns = 0;

	for (int i = 0; i < 5000; i++) {
		struct access access = { ACCESS_READ, random_below(&random, 1 << 18) * BLOCK,
					 BLOCK << random_below(&random, 7) };

		/* Alone, or sixteen at once. */
		started_ns = _i < 2 || i % 16 == 0 ? now_ns : started_ns;
		now_ns += timing_serve(&timing, &access);
		cost_observe(&meter, (struct cost_sample){ access.offset, access.length, started_ns,
							   now_ns, true });
	}

	struct disk_cost cost = cost_estimate(&meter);

	ck_assert_double_eq_tol(cost.seek_ns / (1 - timing.seek_saving), 5.4e6, 0.3e6);
	ck_assert_double_eq_tol(cost.byte_ns, 6.3, 0.7);
}
END_TEST

/* Returns the blocks fetched for each miss. Each visit probes eight blocks of `spread`. */
static double fetched_per_miss(uint32_t spread, struct policy_disk disk)
{
	struct simulator *cache = cache_with("", CAPACITY);
	uint64_t random = 1, start = 0, missed = 0, fetched = 0;

	policy_set_disk(simulator_policy(cache), 0, disk);
	for (int i = 0; i < 8000; i++) {
		start = i % 8 ? start : random_below(&random, 1 << 20) * spread;

		struct simulator_read read = simulator_read(
			cache, (struct policy_access){
				       .block.io_class = CLASS_RANDOM1,
				       .request = { start + random_below(&random, spread), 1 } });

		missed += read.missed;
		fetched += read.fetched.count;
	}
	simulator_destroy(cache);
	return (double)fetched / (double)missed;
}

START_TEST(reading_around_follows_the_load_and_the_disk)
{
	ck_assert_double_eq_tol(fetched_per_miss(32, POLICY_HARD_DISK), 32, 3);
	ck_assert_double_eq(fetched_per_miss(1 << 16, POLICY_HARD_DISK), 1);
	ck_assert_double_eq(fetched_per_miss(32, (struct policy_disk){ 50e3F, 25e3F }), 1);
}
END_TEST

START_TEST(the_cache_goes_where_it_saves_most_time)
{
	struct simulator *cache = cache_with("", CAPACITY);
	uint64_t random = 1;

	/* The same load on two volumes, but the second has a quick disk. */
	policy_set_disk(simulator_policy(cache), 0, POLICY_HARD_DISK);
	policy_set_disk(simulator_policy(cache), 1, (struct policy_disk){ 200e3F, 2e3F });
	for (int i = 0; i < 20 * CAPACITY; i++)
		touch(cache, i % 2, CLASS_RANDOM1, random_below(&random, CAPACITY));
	ck_assert_uint_ge(cached(cache, 0, 0, CAPACITY), CAPACITY * 9 / 10);
	simulator_destroy(cache);
}
END_TEST

Suite *unit_suite(void)
{
	Suite *suite = suite_create("cache_placement");
	TCase *engine = tcase_create("engine"), *parts = tcase_create("parts");

	tcase_add_checked_fixture(engine, set_up, tear_down);
	tcase_add_test(engine, a_miss_brings_its_neighbours_and_spares_dirty_ones);
	tcase_add_test(engine, a_bad_sector_nearby_fails_only_the_read_that_asks_for_it);
	tcase_add_test(engine, a_write_beside_a_miss_is_not_undone);
	tcase_add_test(engine, what_was_read_ahead_is_counted_and_serves_once);
	tcase_add_test(engine, the_ssd_is_written_no_more_than_its_daily_limit);
	tcase_add_loop_test(engine, a_restart_does_not_renew_the_daily_limit, 0, 2);
	tcase_add_loop_test(engine, savings_grow_while_the_cache_is_closed, 0, 2);
	suite_add_tcase(suite, engine);
	tcase_add_test(parts, answers_from_ram_are_no_measurement_but_those_of_flash_are);
	tcase_add_loop_test(parts, the_map_finds_just_the_keys_that_it_holds, 0, 3);
	tcase_add_loop_test(parts, the_meter_finds_a_disks_costs_at_any_depth, 0, 4);
	tcase_add_test(parts, reading_around_follows_the_load_and_the_disk);
	tcase_add_test(parts, the_cache_goes_where_it_saves_most_time);
	suite_add_tcase(suite, parts);
	return suite;
}
