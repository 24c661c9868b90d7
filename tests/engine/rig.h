/* A small cache on simulated devices, and blocking calls on it. */
#pragma once

#include "backing/cache.h"
#include "tests/engine/sim.h"

#define RIG_SSD "/ssd"
#define RIG_MIRROR "/mirror"
#define RIG_VOLUMES 2
#define BLOCK ((uint64_t)CACHE_BLOCK_SIZE)

struct rig {
	struct sim *sim;
	struct cache *cache;
	struct volume *volumes[RIG_VOLUMES];
	struct error error; /* of the last call that failed */
	uint64_t error_offset;
	char log[1024]; /* the first messages since the cache was opened */
};

extern const char *const rig_paths[RIG_VOLUMES];

/* Makes the devices. Stale markers go under the current folder. */
void rig_create(struct rig *rig, uint64_t seed, uint64_t first_size, uint64_t second_size);
/* Closes the cache if it is open. */
void rig_destroy(struct rig *rig);

static inline struct sim_disk *rig_ssd(const struct rig *rig)
{
	return &rig->sim->disks[0];
}

static inline struct sim_disk *rig_disk(const struct rig *rig, int volume)
{
	return &rig->sim->disks[1 + volume];
}

/* Gives the rig a second SSD, which rig_format() makes a member. */
void rig_add_mirror(struct rig *rig);
bool rig_has_mirror(const struct rig *rig);

static inline struct sim_disk *rig_member(const struct rig *rig, int member)
{
	return &rig->sim->disks[member ? 1 + RIG_VOLUMES : 0];
}

/* Takes a member away, or puts it back. */
void rig_plug(struct rig *rig, int member, bool present);

int rig_format(struct rig *rig, uint32_t capacity, uint32_t spare_slots, bool force);
int rig_open_with(struct rig *rig, struct cache_open_options options);
/* Releases the volume if it is refused. */
int rig_attach(struct rig *rig, int volume, struct cache_attach_options options);
/* Opens the cache and attaches both disks. */
int rig_open(struct rig *rig);
int rig_close(struct rig *rig);
/* Goes on with what a crash leaves, the cache closed. */
void rig_crash(struct rig *rig, enum sim_crash kind);

int rig_set(struct rig *rig, const char *key, const char *value);
int rig_job(struct rig *rig, enum cache_job_kind kind, int volume, bool discard);
/* The request's `done` is NULL again once it has ended. */
void rig_submit(struct rig *rig, int volume, struct cache_request *request);
int rig_await(struct rig *rig, const struct cache_request *request);
int rig_request(struct rig *rig, int volume, struct cache_request request);
void rig_idle(struct rig *rig, uint64_t ns);
struct cache_stats rig_stats(const struct rig *rig);
struct volume_stats rig_volume_stats(const struct rig *rig, int volume);

/* Every byte written is `value`. Reading returns the value that all bytes have, or an error. */
int rig_write(struct rig *rig, int volume, uint64_t offset, uint64_t length, int io_class,
	      int value);
int rig_read(struct rig *rig, int volume, uint64_t offset, uint64_t length, int io_class);
int rig_sync(struct rig *rig, int volume);
/* The same for what the disk durably holds. -EILSEQ if the bytes differ. */
int rig_disk_value(const struct rig *rig, int volume, uint64_t offset, uint64_t length);
/* Where on the SSD a block filled with `value` lies. */
uint64_t rig_find_on_ssd(const struct rig *rig, int value);
