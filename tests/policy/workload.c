#include "tests/policy/workload.h"

#include <math.h>
#include <stdlib.h>

#include "tests/support/random.h"

/* Each table or working set has a region of the disk to itself. */
#define REGION(index) ((uint64_t)(index) << 32)

void workload_add(struct workload *workload, struct step step)
{
	if (workload->count == workload->room) {
		workload->room = 2 * workload->room + 1024;
		workload->steps = reallocarray(workload->steps, workload->room, sizeof(step));
	}
	if (!workload->steps)
		abort();
	workload->steps[workload->count++] = step;
}

/* Sizes and lengths below are in caches. */
static uint64_t blocks(const struct workload *workload, double caches)
{
	return (uint64_t)(caches * workload->capacity);
}

static uint64_t uniform(struct workload *workload, double size)
{
	return random_below(&workload->random, blocks(workload, size));
}

/* Inverts the continuous form of Zipf's law. `skew` is not 1. */
static uint64_t zipf(struct workload *workload, double size, double skew)
{
	double draw = (double)(random_next(&workload->random) >> 11) * 0x1p-53;
	double top = pow((double)blocks(workload, size) + 1, 1 - skew);

	return (uint64_t)pow(1 + draw * (top - 1), 1 / (1 - skew)) - 1;
}

static void put(struct workload *workload, uint8_t io_class, bool write, uint64_t number)
{
	uint8_t guess = write ? CLASS_UPDATE : CLASS_RANDOM3;

	workload_add(workload, (struct step){ .number = number,
					      .io_class = io_class ? io_class : guess,
					      .write = write,
					      .guessed = !io_class });
}

static void sweep(struct workload *workload, uint8_t io_class, bool write, int region, double size)
{
	for (uint64_t i = 0; i < blocks(workload, size); i++)
		put(workload, io_class, write, REGION(region) + i);
}

/* Step `index` of a stream that runs beside other work, in requests of 128 KiB. */
static void stream(struct workload *workload, uint8_t io_class, bool write, int region,
		   uint64_t index)
{
	for (uint64_t i = 0; index % 32 == 0 && i < 32; i++)
		put(workload, io_class, write, REGION(region) + index + i);
}

static void probe(struct workload *workload, uint8_t io_class, int region, double size,
		  double length)
{
	for (uint64_t i = 0; i < blocks(workload, length); i++)
		put(workload, io_class, false, REGION(region) + uniform(workload, size));
}

static void probe_skewed(struct workload *workload, int region, double skew, double length)
{
	for (uint64_t i = 0; i < blocks(workload, length); i++)
		put(workload, CLASS_NONE, false, REGION(region) + zipf(workload, 20, skew));
}

static void discard(struct workload *workload, int region, double size)
{
	for (uint64_t i = 0; i < blocks(workload, size); i++)
		workload_add(workload,
			     (struct step){ .number = REGION(region) + i, .discard = true });
}

static void steady_zipf(struct workload *workload)
{
	probe_skewed(workload, 0, 0.9, 60);
}

static void shifting_zipf(struct workload *workload)
{
	for (int phase = 0; phase < 6; phase++)
		probe_skewed(workload, phase, 0.9, 10);
}

static void shifting_sets(struct workload *workload)
{
	for (int phase = 0; phase < 10; phase++)
		probe(workload, CLASS_NONE, phase, 0.8, 6);
}

static void drifting_window(struct workload *workload)
{
	for (uint64_t i = 0; i < blocks(workload, 60); i++)
		put(workload, CLASS_NONE, false, REGION(1) + i / 4 - zipf(workload, 2, 0.5));
}

static void loop(struct workload *workload)
{
	for (int pass = 0; pass < 30; pass++)
		sweep(workload, CLASS_NONE, false, 0, 1.5);
}

static void zipf_and_scans(struct workload *workload)
{
	for (int phase = 1; phase <= 10; phase++) {
		probe_skewed(workload, 0, 0.9, 4);
		sweep(workload, CLASS_NONE, false, phase, 2);
	}
}

static void read_after_write(struct workload *workload)
{
	for (uint64_t i = 0; i < blocks(workload, 20); i++) {
		put(workload, CLASS_NONE, true, REGION(2) + i);
		put(workload, CLASS_NONE, false, REGION(2) + i - blocks(workload, 0.3));
		put(workload, CLASS_NONE, false, zipf(workload, 20, 0.9));
	}
}

static void probes_and_scans(struct workload *workload)
{
	for (int query = 0; query < 6; query++) {
		probe(workload, CLASS_RANDOM1, 0, 0.7, 2);
		sweep(workload, CLASS_SEQUENTIAL, false, 1, 5);
	}
}

static void two_levels(struct workload *workload)
{
	for (uint64_t i = 0; i < blocks(workload, 8); i++) {
		put(workload, CLASS_RANDOM1, false, uniform(workload, 0.8));
		put(workload, CLASS_RANDOM2, false, REGION(1) + uniform(workload, 6));
	}
}

static void spills(struct workload *workload)
{
	for (int query = 0; query < 4; query++) {
		probe(workload, CLASS_RANDOM1, 0, 2, 2);
		for (uint64_t i = 0; i < blocks(workload, 3); i++) {
			stream(workload, CLASS_SEQUENTIAL, false, 1, i);
			if (i % 6 == 0)
				stream(workload, CLASS_TEMP, true, 2, i / 6);
		}
		sweep(workload, CLASS_TEMP, false, 2, 0.5);
		discard(workload, 2, 0.5);
	}
}

static void scanned_then_probed(struct workload *workload)
{
	sweep(workload, CLASS_SEQUENTIAL, false, 0, 0.7);
	for (uint64_t i = 0; i < blocks(workload, 0.7); i++) {
		stream(workload, CLASS_SEQUENTIAL, false, 0, i);
		put(workload, CLASS_RANDOM1, false, uniform(workload, 0.7));
		put(workload, CLASS_RANDOM2, false, REGION(1) + uniform(workload, 0.2));
	}
}

static void probed_behind_scan(struct workload *workload)
{
	for (uint64_t i = 0; i < blocks(workload, 10); i++) {
		stream(workload, CLASS_SEQUENTIAL, false, 1, i);
		if (i % 2)
			put(workload, CLASS_RANDOM1, false, REGION(1) + i - uniform(workload, 0.3));
	}
}

static void stale_priority(struct workload *workload)
{
	probe(workload, CLASS_RANDOM1, 0, 1.2, 4);
	probe(workload, CLASS_RANDOM4, 1, 0.8, 12);
}

static void stale_temp(struct workload *workload)
{
	sweep(workload, CLASS_TEMP, true, 0, 1);
	sweep(workload, CLASS_TEMP, false, 0, 1);
	probe(workload, CLASS_RANDOM2, 1, 0.8, 12);
}

static void concurrent(struct workload *workload)
{
	for (uint64_t i = 0; i < blocks(workload, 12); i++) {
		uint64_t spill = blocks(workload, 0.25), query = i / blocks(workload, 3);

		stream(workload, CLASS_SEQUENTIAL, false, 1, i % blocks(workload, 4));
		put(workload, CLASS_RANDOM1 + query % 2, false, REGION(2) + zipf(workload, 1, 0.5));
		put(workload, CLASS_RANDOM2 - query % 2, false, REGION(1) + uniform(workload, 4));
		if (i % 4 == 0)
			stream(workload, CLASS_TEMP, i / 4 / spill % 2 == 0, 3, i / 4 % spill);
		if (i % 16 == 0)
			put(workload, CLASS_UPDATE, true, REGION(1) + uniform(workload, 4));
	}
}

const struct workload_recipe workload_recipes[] = {
	{ "zipf", "Zipf 0.9 over 20 caches of data", false, steady_zipf },
	{ "shifting-zipf", "the same, moving to new data six times", false, shifting_zipf },
	{ "shifting-sets", "ten working sets in turn, each of which fits", false, shifting_sets },
	{ "drift", "the newest data is the most popular", false, drifting_window },
	{ "loop", "a loop over 1.5 caches of data", false, loop },
	{ "zipf-and-scans", "Zipf, broken by scans that go undetected", false, zipf_and_scans },
	{ "read-after-write", "a queue that is read back once, beside Zipf", false,
	  read_after_write },
	{ "probes-and-scans", "index probes and large scans in turn", true, probes_and_scans },
	{ "two-levels", "probes of a small and a large table", true, two_levels },
	{ "spills", "probes, then a scan that spills", true, spills },
	{ "scanned-then-probed", "a table is scanned, then scanned and probed", true,
	  scanned_then_probed },
	{ "probed-behind-scan", "probes follow a scan through a large table", true,
	  probed_behind_scan },
	{ "stale-priority", "the load moves from random1 to random4", true, stale_priority },
	{ "stale-temp", "temporary data fills the cache and is never unmapped", true, stale_temp },
	{ "concurrent", "scans, probes, spills and updates at once", true, concurrent },
	{ 0 },
};

struct workload workload_generate(const struct workload_recipe *recipe, uint32_t capacity,
				  uint64_t seed)
{
	struct workload workload = { .random = seed, .capacity = capacity };

	recipe->generate(&workload);
	return workload;
}
