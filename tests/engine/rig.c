#include "tests/engine/rig.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "tests/support/random.h"

const char *const rig_paths[RIG_VOLUMES] = { "/disk0", "/disk1" };

void rig_create(struct rig *rig, uint64_t seed, uint64_t first_size, uint64_t second_size)
{
	setenv("DSS_STATE_DIR", "./state", 1);
	*rig = (struct rig){ .sim = sim_create(seed) };
	sim_add_disk(rig->sim, RIG_SSD, 0);
	sim_add_disk(rig->sim, rig_paths[0], first_size)->modified_ns = 1;
	sim_add_disk(rig->sim, rig_paths[1], second_size);
}

void rig_destroy(struct rig *rig)
{
	rig->sim->observe = NULL;
	for (unsigned int i = 0; i < rig->sim->disk_count; i++) {
		rig->sim->disks[i].faults.stalled = false;
		rig->sim->disks[i].faults.discards_stalled = false;
	}
	if (rig->cache)
		rig_close(rig);
	sim_destroy(rig->sim);
}

void rig_add_mirror(struct rig *rig)
{
	sim_add_disk(rig->sim, RIG_MIRROR, 0);
}

bool rig_has_mirror(const struct rig *rig)
{
	return rig->sim->disk_count > 1 + RIG_VOLUMES &&
	       !strcmp(rig_member(rig, 1)->identity, RIG_MIRROR);
}

void rig_plug(struct rig *rig, int member, bool present)
{
	rig_member(rig, member)->path = present ? rig_member(rig, member)->identity : "unplugged";
}

int rig_format(struct rig *rig, uint32_t capacity, uint32_t spare_slots, bool force)
{
	struct cache_format_options options = {
		.blocks = capacity,
		.spare_slots = spare_slots,
		.force = force,
		.mirror = rig_has_mirror(rig) ? RIG_MIRROR : NULL,
		.queue = &rig->sim->queue,
	};

	return cache_format(RIG_SSD, &options, &rig->error);
}

static void keep_message(void *context, const char *message)
{
	struct rig *rig = context;
	size_t length = strlen(rig->log);

	snprintf(rig->log + length, sizeof(rig->log) - length, "%s\n", message);
}

int rig_open_with(struct rig *rig, struct cache_open_options options)
{
	rig->log[0] = '\0';
	options.log = keep_message;
	options.log_context = rig;
	options.mirror_path = rig_has_mirror(rig) ? RIG_MIRROR : NULL;
	options.queue = &rig->sim->queue;
	return cache_open(RIG_SSD, &options, &rig->cache, &rig->error);
}

int rig_attach(struct rig *rig, int volume, struct cache_attach_options options)
{
	options.label = options.label ? options.label : rig_paths[volume];

	int result = cache_attach(rig->cache, rig_paths[volume], &options, &rig->volumes[volume],
				  &rig->error);

	if (result)
		return result;
	while ((result = volume_ready(rig->volumes[volume], &rig->error)) == -EINPROGRESS)
		cache_wait(rig->cache, -1);
	if (result)
		rig_job(rig, CACHE_JOB_RELEASE, volume, false);
	return result;
}

int rig_open(struct rig *rig)
{
	int result = rig_open_with(rig, (struct cache_open_options){ 0 });

	for (int volume = 0; volume < RIG_VOLUMES && !result; volume++)
		result = rig_attach(rig, volume, (struct cache_attach_options){ 0 });
	return result;
}

int rig_close(struct rig *rig)
{
	int result = cache_close(rig->cache);

	rig->cache = NULL;
	return result;
}

void rig_crash(struct rig *rig, enum sim_crash kind)
{
	struct sim *after = sim_crash(rig->sim, kind, random_next(&rig->sim->random));

	after->observe = rig->sim->observe;
	after->context = rig->sim->context;
	rig_destroy(rig);
	rig->sim = after;
}

int rig_set(struct rig *rig, const char *key, const char *value)
{
	struct cache_settings settings = *cache_get_settings(rig->cache);
	int result = cache_settings_set(&settings, key, value, &rig->error);

	return result ? result : cache_configure(rig->cache, &settings, &rig->error);
}

int rig_job(struct rig *rig, enum cache_job_kind kind, int volume, bool discard)
{
	struct cache_job job = { .kind = kind, .volume = rig->volumes[volume], .discard = discard };

	if (cache_run_job(rig->cache, &job))
		rig->error = job.error;
	return job.result;
}

static void note_end(struct cache_request *request, int result)
{
	request->result = result;
	request->done = NULL;
}

void rig_submit(struct rig *rig, int volume, struct cache_request *request)
{
	request->done = note_end;
	cache_submit(rig->volumes[volume], request);
	cache_poll(rig->cache);
}

int rig_await(struct rig *rig, const struct cache_request *request)
{
	while (request->done)
		cache_wait(rig->cache, -1);
	rig->error_offset = request->error_offset;
	return request->result;
}

int rig_request(struct rig *rig, int volume, struct cache_request request)
{
	rig_submit(rig, volume, &request);
	return rig_await(rig, &request);
}

void rig_idle(struct rig *rig, uint64_t ns)
{
	for (uint64_t end = rig->sim->now_ns + ns; rig->sim->now_ns < end;)
		cache_wait(rig->cache, -1);
}

struct cache_stats rig_stats(const struct rig *rig)
{
	struct cache_stats stats;

	cache_get_stats(rig->cache, &stats);
	return stats;
}

struct volume_stats rig_volume_stats(const struct rig *rig, int volume)
{
	struct volume_stats stats;

	volume_get_stats(rig->volumes[volume], &stats);
	return stats;
}

static int common_value(const uint8_t *bytes, uint64_t length)
{
	return memcmp(bytes, bytes + 1, length - 1) != 0 ? -EILSEQ : bytes[0];
}

static int move_data(struct rig *rig, int volume, struct cache_request request, int value)
{
	request.buffer = memset(io_allocate(request.length), value, request.length);

	int result = rig_request(rig, volume, request);

	if (!result && request.operation == CACHE_READ)
		result = common_value(request.buffer, request.length);
	free(request.buffer);
	return result;
}

int rig_write(struct rig *rig, int volume, uint64_t offset, uint64_t length, int io_class,
	      int value)
{
	struct cache_request request = { CACHE_WRITE, .offset = offset, .length = length,
					 .io_class = io_class };

	return move_data(rig, volume, request, value);
}

int rig_read(struct rig *rig, int volume, uint64_t offset, uint64_t length, int io_class)
{
	struct cache_request request = { CACHE_READ, .offset = offset, .length = length,
					 .io_class = io_class };

	return move_data(rig, volume, request, 0xee);
}

int rig_sync(struct rig *rig, int volume)
{
	return rig_request(rig, volume, (struct cache_request){ .operation = CACHE_SYNC });
}

int rig_disk_value(const struct rig *rig, int volume, uint64_t offset, uint64_t length)
{
	uint8_t *bytes = must_allocate(length);

	image_read(&rig_disk(rig, volume)->durable, offset, bytes, length);

	int value = common_value(bytes, length);

	free(bytes);
	return value;
}

uint64_t rig_find_on_ssd(const struct rig *rig, int value)
{
	uint8_t bytes[BLOCK];

	for (uint64_t offset = 0; offset < rig_ssd(rig)->size; offset += BLOCK) {
		image_read(&rig_ssd(rig)->current, offset, bytes, BLOCK);
		if (common_value(bytes, BLOCK) == value)
			return offset;
	}
	abort();
}

/* Fresh pages are slow in a virtual machine, and the default quarantine keeps asking for them. */
const char *__asan_default_options(void);

const char *__asan_default_options(void)
{
	return "quarantine_size_mb=8:malloc_context_size=8";
}
