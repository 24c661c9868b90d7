/*
 * Simulated devices for the cache engine, on a virtual clock. An I/O takes effect at a random
 * moment and completes at a later one. Writes stay volatile until a flush that began after they
 * completed.
 */
#pragma once

#include "backing/io/io.h"
#include "tests/engine/image.h"

#define SIM_DISKS 5

struct volatile_write {
	uint64_t offset, length;
	uint8_t *bytes; /* NULL for zeros */
	uint64_t completed_at;
	TAILQ_ENTRY(volatile_write) link;
};

struct sim_faults {
	int read, write, flush, discard; /* errors */
	bool stalled, discards_stalled, flushes_stalled;
	bool ignores_flushes, ignores_blocking_flushes;
	uint64_t from, to; /* reads and writes fail or stall only here, unless `to` is 0 */
};

enum sim_discard {
	SIM_NO_DISCARD,
	SIM_DISCARD_TO_ZEROS,
	SIM_DISCARD_TO_GARBAGE,
};

struct sim_disk {
	const char *path, *identity;
	uint64_t size, modified_ns;
	uint32_t alignment;
	unsigned int slowness;	     /* an I/O moves on at one poll in this many */
	unsigned int flush_slowness; /* and a flush at one in this many of those, unless it is 0 */
	enum sim_discard discard;
	bool is_file, open;
	bool proves; /* that it was left alone, as long as `modified_ns` stays the same */
	struct sim_faults faults;
	struct image current, durable;
	TAILQ_HEAD(, volatile_write) writes;
};

struct flight {
	struct io *io;
	bool executed;
	int result;
	uint64_t started_at;
	struct volatile_write *write;
};

struct sim {
	struct io_queue queue;
	uint64_t random, now_ns, events, active_ns;
	bool woken;
	struct sim_disk disks[SIM_DISKS];
	unsigned int disk_count;
	struct flight *flights;
	unsigned int flight_count;

	/* Runs as each I/O takes effect, just before it does. */
	void (*observe)(struct sim *sim, const struct sim_disk *disk, const struct io *io);
	void *context;
};

enum sim_crash {
	SIM_KILL,      /* writes in flight land or do not; volatile ones stay volatile */
	SIM_POWER_CUT, /* each volatile write is kept, dropped or torn */
};

struct sim *sim_create(uint64_t seed);
void sim_destroy(struct sim *sim);
/* The strings must outlive the simulation and its copies. */
struct sim_disk *sim_add_disk(struct sim *sim, const char *path, uint64_t size);
void sim_resize(struct sim_disk *disk, uint64_t size);
/* Writes durably, behind the cache's back, and leaves the time of modification alone. */
void sim_overwrite(struct sim_disk *disk, uint64_t offset, const void *bytes, uint64_t length);

/* The devices as a crash at this moment could leave them. The original goes on undisturbed. */
struct sim *sim_crash(const struct sim *sim, enum sim_crash kind, uint64_t seed);

/* For sim_crash(). */
struct volatile_write *sim_write(struct sim_disk *disk, uint64_t offset, const void *bytes,
				 uint64_t length);
struct sim_disk *sim_disk_of(const struct sim *sim, const struct io *io);
