#include "tests/engine/load.h"

#include <check.h>
#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "tests/engine/audit.h"
#include "classifier/class.h"
#include "common/macros.h"
#include "tests/support/random.h"

#define REQUIRE(load, condition, what)                                                            \
	do {                                                                                      \
		if (!(condition))                                                                 \
			ck_abort_msg("seed %" PRIu64 ": %s: %s", (load)->seed, #condition, what); \
	} while (0)

struct operation {
	struct cache_request request;
	struct load *load;
	int volume;
	uint32_t first, count, number; /* number 0: it changes nothing */
	uint8_t *memory, *expected;
	uint32_t *acknowledged;
};

static uint64_t pick(struct load *load, uint64_t limit)
{
	return random_below(&load->random, limit);
}

static void check_contents(const struct operation *operation, const void *bytes, uint64_t length)
{
	if (!operation->load->tolerates_errors)
		REQUIRE(operation->load, !memcmp(bytes, operation->expected, length), "wrong data");
}

static bool modify(struct cache_request *request)
{
	struct operation *operation = CONTAINER_OF(request, struct operation, request);

	check_contents(operation, request->buffer, request->length);
	oracle_stamp(&operation->load->oracles[operation->volume], request->buffer,
		     operation->first, operation->count, operation->number);
	return operation->number != 0;
}

static void check_extent(const struct operation *operation)
{
	const struct cache_request *request = &operation->request;

	REQUIRE(operation->load,
		request->extent_length && request->extent_length <= request->length, "extent");
	if (!request->extent_mapped)
		check_contents(operation, memset(request->buffer, 0, request->extent_length),
			       request->extent_length);
}

static void done(struct cache_request *request, int result)
{
	struct operation *operation = CONTAINER_OF(request, struct operation, request);
	struct load *load = operation->load;
	struct oracle *oracle = &load->oracles[operation->volume];

	REQUIRE(load, !result || load->tolerates_errors, strerror(-result));
	if (result)
		load->errors++;
	else if (operation->number)
		oracle_acknowledge(oracle, operation->first, operation->count, operation->number,
				   request->durable);
	else if (request->operation == CACHE_SYNC)
		oracle_synced(oracle, operation->acknowledged);
	else if (request->operation == CACHE_READ)
		check_contents(operation, request->buffer, request->length);
	else if (request->operation == CACHE_EXTENT)
		check_extent(operation);
	load->in_flight--;
	free(operation->memory);
	free(operation->expected);
	free(operation->acknowledged);
	free(operation);
}

static enum cache_operation pick_operation(struct load *load)
{
	static const uint8_t weights[] = {
		[CACHE_READ] = 38, [CACHE_WRITE] = 44, [CACHE_MODIFY] = 4, [CACHE_PREFETCH] = 2,
		[CACHE_ZERO] = 5,  [CACHE_SYNC] = 4,   [CACHE_EXTENT] = 3,
	};
	enum cache_operation operation = CACHE_READ;

	for (uint64_t roll = pick(load, 100); roll >= weights[operation]; operation++)
		roll -= weights[operation];
	return operation;
}

static void pick_range(struct load *load, struct operation *operation)
{
	uint32_t sectors = load->oracles[operation->volume].sectors;
	uint32_t first = pick(load, pick(load, 2) ? sectors : sectors / 8);
	uint32_t count = 1 + pick(load, !pick(load, 60) ? sectors : pick(load, 4) ? 12 : 64);

	if (pick(load, 3)) {
		first -= first % 8;
		count = roundup(count, 8);
	}
	operation->first = first;
	operation->count = MIN(count, sectors - first);
}

/* Scans that take turns are read ahead, and the other requests write into their windows. */
static void continue_scan(struct load *load, struct operation *operation)
{
	uint32_t sectors = load->oracles[operation->volume].sectors;
	uint32_t *cursor = &load->scans[operation->volume][pick(load, LOAD_SCANS)];

	operation->first = *cursor;
	operation->count = MIN(16, sectors - *cursor);
	*cursor = (*cursor + operation->count) % sectors;
}

/* Overlapping requests take effect in the order of submission, so the array changes now. */
static void apply(struct load *load, struct operation *operation)
{
	const struct cache_request *request = &operation->request;
	struct oracle *oracle = &load->oracles[operation->volume];
	uint8_t *bytes = load->bytes[operation->volume] + request->offset;

	operation->expected = memcpy(must_allocate(request->length), bytes, request->length);
	if (request->operation == CACHE_SYNC) {
		operation->acknowledged = must_allocate(sizeof(oracle->acknowledged));
		memcpy(operation->acknowledged, oracle->acknowledged, sizeof(oracle->acknowledged));
	} else if (request->operation == CACHE_ZERO) {
		operation->number = ++load->writes;
		memset(bytes, 0, request->length);
		for (uint32_t i = 0; i < operation->count; i++)
			oracle->zeroed[operation->first + i] = operation->number;
	} else if (request->operation == CACHE_WRITE ||
		   (request->operation == CACHE_MODIFY && pick(load, 4))) {
		operation->number = ++load->writes;
		oracle_stamp(oracle, bytes, operation->first, operation->count, operation->number);
		if (request->operation == CACHE_WRITE)
			memcpy(request->buffer, bytes, request->length);
	}
}

/* Within the first 16 blocks, so that nothing is evicted. */
static void make_small_write(struct load *load, struct operation *operation)
{
	struct cache_request *request = &operation->request;

	operation->first %= 16 * BLOCK / ORACLE_SECTOR;
	operation->count = MIN(operation->count, BLOCK / ORACLE_SECTOR);
	request->operation = pick(load, 40) ? CACHE_WRITE : CACHE_SYNC;
	request->offset = (uint64_t)operation->first * ORACLE_SECTOR;
	request->length = (uint64_t)operation->count * ORACLE_SECTOR;
	request->io_class = CLASS_TEMP;
}

static void submit(struct load *load)
{
	struct operation *operation = must_allocate(sizeof(*operation));
	bool scans = !pick(load, 5);

	operation->load = load;
	operation->volume = (int)pick(load, RIG_VOLUMES);
	(scans ? continue_scan : pick_range)(load, operation);
	operation->memory = io_allocate(operation->count * ORACLE_SECTOR + 2 * BLOCK);
	operation->request = (struct cache_request){
		.operation = scans ? CACHE_READ : pick_operation(load),
		.offset = (uint64_t)operation->first * ORACLE_SECTOR,
		.length = (uint64_t)operation->count * ORACLE_SECTOR,
		.buffer = operation->memory + !pick(load, 10),
		.io_class =
			scans ? CLASS_SEQUENTIAL : pick(load, pick(load, 8) ? 10 : CACHE_CLASSES),
		.guessed = !pick(load, 4),
		.durable = !pick(load, 12),
		.keep_allocated = pick(load, 2),
		.modify = modify,
		.done = done,
	};
	if (load->small_writes)
		make_small_write(load, operation);
	if (operation->request.operation == CACHE_READ && operation->count % 2) {
		operation->request.padded = true;
		operation->request.buffer = operation->memory + operation->request.offset % BLOCK;
	}
	apply(load, operation);
	load->in_flight++;
	cache_submit(load->rig.volumes[operation->volume], &operation->request);
}

static void change_setting(struct load *load)
{
	static const char *const settings[][2] = {
		{ "policy", "paper" },	 { "policy", "lru" },	   { "policy", "adaptive" },
		{ "mode", "writeback" }, { "mode", "writeback" },  { "mode", "writethrough" },
		{ "mode", "writeback" }, { "ram", "0" },	   { "ram", "32K" },
		{ "idle_clean", "1s" },	 { "write_buffer", "5%" }, { "write_buffer", "60%" },
	};
	const char *const *setting = settings[pick(load, ARRAY_LENGTH(settings))];

	REQUIRE(load, !rig_set(&load->rig, setting[0], setting[1]), load->rig.error.message);
}

static void job_done(struct cache_job *job, int result)
{
	if (result != -ECANCELED && result != -EIO && result != -ENOSPC && result)
		ck_abort_msg("job %d: %s", job->kind, job->error.message);
}

static void start_job(struct load *load)
{
	uint64_t which = pick(load, RIG_VOLUMES + 1);
	struct cache_job *job = &load->jobs[which];

	if (job->result == -EINPROGRESS)
		return;
	*job = (struct cache_job){ .kind = pick(load, 2) ? CACHE_JOB_SCRUB : CACHE_JOB_SAVE };
	if (which < RIG_VOLUMES) {
		job->volume = load->rig.volumes[which];
		job->kind = pick(load, 3) ? CACHE_JOB_FLUSH : CACHE_JOB_DETACH;
		if (volume_get_state(job->volume) == VOLUME_UNCACHED)
			job->kind = CACHE_JOB_RESUME;
	}
	job->done = load->tolerates_errors ? NULL : job_done;
	cache_start_job(load->rig.cache, job);
}

void load_run(struct load *load, unsigned int requests)
{
	for (unsigned int i = 0; i < requests; i++) {
		while (load->in_flight >= load->depth || !pick(load, 8))
			cache_wait(load->rig.cache, -1);
		submit(load);
		if (pick(load, 2))
			cache_poll(load->rig.cache);
		if (load->small_writes)
			continue;
		if (!pick(load, 60))
			change_setting(load);
		if (!pick(load, 70))
			start_job(load);
		if (!pick(load, 100))
			load->depth = 1 + pick(load, pick(load, 2) ? 64 : 4);
		if (!pick(load, 300))
			rig_idle(&load->rig, 1200 * NS_PER_MS);
	}
	REQUIRE(load, audit_counts_hold(load->rig.cache), "the counts differ from the map");
}

void load_drain(struct load *load)
{
	while (load->in_flight)
		cache_wait(load->rig.cache, -1);
}

void load_cycle_volume(struct load *load)
{
	struct rig *rig = &load->rig;
	int volume = (int)pick(load, RIG_VOLUMES);

	while (load->jobs[volume].result == -EINPROGRESS && pick(load, 20))
		cache_wait(rig->cache, -1);
	if (load->jobs[volume].result != -EINPROGRESS && pick(load, 2))
		REQUIRE(load, !rig_job(rig, CACHE_JOB_DETACH, volume, false), rig->error.message);
	REQUIRE(load, !rig_job(rig, CACHE_JOB_RELEASE, volume, false), rig->error.message);
	REQUIRE(load, !rig_attach(rig, volume, (struct cache_attach_options){ 0 }),
		rig->error.message);
}

void load_restart(struct load *load)
{
	struct cache_stats stats = rig_stats(&load->rig);

	REQUIRE(load, !stats.damaged_clean_blocks && !stats.damaged_dirty_blocks, "false alarm");
	REQUIRE(load, !rig_close(&load->rig) && !load->in_flight, "close");
	for (int volume = 0; volume < RIG_VOLUMES; volume++)
		oracle_synced(&load->oracles[volume], load->oracles[volume].acknowledged);
	REQUIRE(load, !rig_open(&load->rig), load->rig.error.message);
	stats = rig_stats(&load->rig);
	REQUIRE(load, !stats.mended_metadata_blocks && !stats.torn_blocks, "after an orderly stop");
}

void load_crash(struct load *load, enum sim_crash kind)
{
	struct oracle *oracles = must_allocate(sizeof(load->oracles));

	/* Requests end as the old cache is cleared away, but no host hears of that. */
	memcpy(oracles, load->oracles, sizeof(load->oracles));
	rig_crash(&load->rig, kind);
	memcpy(load->oracles, oracles, sizeof(load->oracles));
	free(oracles);

	void (*observe)(struct sim *, const struct sim_disk *, const struct io *) =
		load->rig.sim->observe;

	load->rig.sim->observe = NULL;

	const char *problem =
		load_verify(&load->rig, load->oracles, kind == SIM_POWER_CUT, load->bytes);

	load->rig.sim->observe = observe;
	REQUIRE(load, !problem, problem);
	load->tolerates_errors = false;
}

static struct load *create(uint64_t seed, bool mirrored, bool small_writes)
{
	struct load *load = must_allocate(sizeof(*load));
	struct rig *rig = &load->rig;

	load->seed = seed;
	load->random = seed;
	load->capacity = 16 + pick(load, 100);
	load->spare_slots = 16 << pick(load, 4);
	load->depth = 16;
	load->small_writes = small_writes;
	if (small_writes) {
		load->capacity = 128;
		load->spare_slots = 512;
		load->depth = 1 + seed / 2 % 4;
	}
	for (int volume = 0; volume < RIG_VOLUMES; volume++) {
		load->oracles[volume].volume = volume;
		/* The first disk may end in the middle of a block. */
		load->oracles[volume].sectors = ORACLE_MAX_SECTORS - (volume ? 256 : pick(load, 8));
		load->bytes[volume] = must_allocate(ORACLE_MAX_SECTORS * ORACLE_SECTOR);
	}
	rig_create(rig, seed, load->oracles[0].sectors * ORACLE_SECTOR,
		   load->oracles[1].sectors * ORACLE_SECTOR);
	rig_ssd(rig)->alignment = small_writes && seed % 2 ? CACHE_SECTOR_SIZE : CACHE_BLOCK_SIZE;
	rig_ssd(rig)->flush_slowness = small_writes ? 40 : 0;
	rig_ssd(rig)->slowness = 1 + pick(load, 3);
	rig_disk(rig, 0)->slowness = 1 + pick(load, 6);
	rig_disk(rig, 1)->alignment = pick(load, 2) ? CACHE_BLOCK_SIZE : CACHE_SECTOR_SIZE;
	rig_ssd(rig)->discard = seed % 4 ? SIM_DISCARD_TO_GARBAGE : SIM_DISCARD_TO_ZEROS;
	if (mirrored) {
		rig_add_mirror(rig);
		rig_member(rig, 1)->discard = seed % 3;
		rig_member(rig, 1)->slowness = 1 + pick(load, 3);
	}
	REQUIRE(load, !rig_format(rig, load->capacity, load->spare_slots, false) && !rig_open(rig),
		rig->error.message);
	return load;
}

struct load *load_create(uint64_t seed)
{
	return create(seed, false, false);
}

struct load *load_create_mirrored(uint64_t seed)
{
	return create(seed, true, false);
}

struct load *load_create_writing(uint64_t seed, bool mirrored)
{
	return create(seed, mirrored, true);
}

void load_destroy(struct load *load)
{
	rig_destroy(&load->rig);
	for (int volume = 0; volume < RIG_VOLUMES; volume++)
		free(load->bytes[volume]);
	free(load);
}
