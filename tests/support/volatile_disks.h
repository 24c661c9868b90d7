/*
 * StreamFS devices in memory, whose writes are volatile until flushed. Every write and flush is
 * logged, so that one run gives the disks as a power cut at any moment of it could leave them.
 */
#pragma once

#include <pthread.h>
#include <stdatomic.h>

#include "capture/streamfs/device.h"

#define VOLATILE_DISKS_MAX 4

struct disk_event {
	unsigned int disk;
	uint64_t offset;
	uint32_t length; /* 0 for a flush */
	uint8_t *bytes;
};

struct volatile_disks {
	struct streamfs_backend backend;
	struct streamfs_location location;
	uint64_t size;
	uint8_t *bytes[VOLATILE_DISKS_MAX]; /* as a read would find them */

	/* Settings. */
	enum device_lock lock; /* DEVICE_UNLOCKED is a LUN that other hosts can reach */
	uint64_t bad_start;    /* reads that touch these bytes of the first disk fail */
	uint64_t bad_end;
	atomic_int write_delay_ms;
	/* Returns true to have the flush do nothing. */
	bool (*skip_flush)(const struct volatile_disks *disks, unsigned int disk);

	pthread_mutex_t mutex;
	bool away;
	unsigned int outages;
	uint64_t requests_by_class[32];
	uint8_t *initial[VOLATILE_DISKS_MAX]; /* NULL until logging starts */
	struct disk_event *events;
	size_t event_count;
};

struct volatile_disks *volatile_disks_new(unsigned int count, uint64_t size);
void volatile_disks_free(struct volatile_disks *disks);

/* Takes all that the disks hold as durable, and logs from here on. */
void volatile_disks_start_log(struct volatile_disks *disks);
size_t volatile_disks_events(struct volatile_disks *disks);

/*
 * New disks, as they are after power failed behind the first so many events. Of the writes that no
 * flush had covered, some are dropped, some torn between sectors, and they land in any order.
 */
struct volatile_disks *volatile_disks_cut(const struct volatile_disks *disks, size_t events,
					  uint64_t seed);
/* The same, into the result of an earlier cut, which saves most of the time. */
void volatile_disks_cut_onto(struct volatile_disks *after, const struct volatile_disks *disks,
			     size_t events, uint64_t seed);

/* Connections break, and if there is a log, writes that were not flushed are forgotten. */
void volatile_disks_leave(struct volatile_disks *disks);
void volatile_disks_return(struct volatile_disks *disks);
