#include "tests/support/volatile_disks.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "common/macros.h"
#include "tests/support/random.h"

#define SECTOR 512U

static const char *const names[VOLATILE_DISKS_MAX] = { "0", "1", "2", "3" };

struct volatile_device {
	struct streamfs_device base;
	struct volatile_disks *disks;
	unsigned int disk;
	unsigned int outages; /* before its connection was made */
	bool write;
};

static void *must(void *allocated)
{
	if (!allocated)
		abort();
	return allocated;
}

static void *duplicate(const void *bytes, size_t size)
{
	return memcpy(must(malloc(size)), bytes, size);
}

static void log_event(struct volatile_disks *disks, unsigned int disk,
		      const struct device_request *request)
{
	if (!disks->initial[0])
		return;
	if (disks->event_count % 256 == 0)
		disks->events = must(reallocarray(disks->events, disks->event_count + 256,
						  sizeof(*disks->events)));
	disks->events[disks->event_count++] = (struct disk_event){
		.disk = disk,
		.offset = request->offset,
		.length = request->length,
		.bytes = request->length ? duplicate(request->buffer, request->length) : NULL,
	};
}

static int perform(struct volatile_device *device, const struct device_request *request)
{
	struct volatile_disks *disks = device->disks;
	uint64_t end = request->offset + request->length;

	if (end > disks->size || (request->offset | request->length) % SECTOR ||
	    (uintptr_t)request->buffer % SECTOR ||
	    (request->action != DEVICE_READ && !device->write))
		abort();
	if (disks->away || (device->write && device->outages != disks->outages))
		return -ECONNRESET;
	if (request->action == DEVICE_FLUSH) {
		if (!disks->skip_flush || !disks->skip_flush(disks, device->disk))
			log_event(disks, device->disk, request);
		return 0;
	}
	disks->requests_by_class[request->io_class % ARRAY_LENGTH(disks->requests_by_class)]++;
	if (request->action == DEVICE_WRITE) {
		memcpy(disks->bytes[device->disk] + request->offset, request->buffer,
		       request->length);
		log_event(disks, device->disk, request);
		return 0;
	}
	if (device->disk == 0 && request->offset < disks->bad_end && end > disks->bad_start)
		return -EIO;
	memcpy(request->buffer, disks->bytes[device->disk] + request->offset, request->length);
	return 0;
}

static void submit(struct streamfs_device *base, struct device_request *request)
{
	struct volatile_device *device = (struct volatile_device *)base;

	if (request->action == DEVICE_WRITE && device->disks->write_delay_ms)
		poll(NULL, 0, device->disks->write_delay_ms);
	pthread_mutex_lock(&device->disks->mutex);
	device_complete(request, perform(device, request));
	pthread_mutex_unlock(&device->disks->mutex);
}

static int reconnect(struct streamfs_device *base, struct error *error)
{
	struct volatile_device *device = (struct volatile_device *)base;

	pthread_mutex_lock(&device->disks->mutex);

	bool away = device->disks->away;

	device->outages = device->disks->outages;
	pthread_mutex_unlock(&device->disks->mutex);
	return away ? error_set(error, -ECONNREFUSED, "disk %s is away", base->name) : 0;
}

static int clone_device(const struct streamfs_device *base, struct streamfs_device **twin,
			struct error *error)
{
	const struct streamfs_backend *backend =
		&((const struct volatile_device *)base)->disks->backend;

	return backend->open(backend, base->name, &(struct device_access){ 0 }, twin, error);
}

static void close_device(struct streamfs_device *base)
{
	free(base);
}

static const struct device_operations operations = {
	.submit = submit,
	.reconnect = reconnect,
	.clone = clone_device,
	.close = close_device,
};

static int open_device(const struct streamfs_backend *backend, const char *path,
		       const struct device_access *access, struct streamfs_device **opened,
		       struct error *error)
{
	struct volatile_disks *disks = CONTAINER_OF(backend, struct volatile_disks, backend);
	struct volatile_device *device = must(malloc(sizeof(*device)));

	*device = (struct volatile_device){
		.base = { .operations = &operations, .size = disks->size, .sector_size = SECTOR },
		.disks = disks,
		.disk = path[0] - '0',
		.write = access->write,
	};
	device->base.lock = access->write ? disks->lock : DEVICE_UNLOCKED;
	snprintf(device->base.name, sizeof(device->base.name), "%s", path);

	int result = reconnect(&device->base, error);

	if (result)
		free(device);
	else
		*opened = &device->base;
	return result;
}

struct volatile_disks *volatile_disks_new(unsigned int count, uint64_t size)
{
	struct volatile_disks *disks = must(calloc(1, sizeof(*disks)));

	disks->backend.open = open_device;
	disks->location = (struct streamfs_location){ .count = count, .backend = &disks->backend };
	disks->size = size;
	disks->lock = DEVICE_LOCKED_EVERYWHERE;
	pthread_mutex_init(&disks->mutex, NULL);
	for (unsigned int i = 0; i < count; i++) {
		disks->location.paths[i] = names[i];
		disks->bytes[i] = must(calloc(1, size));
	}
	return disks;
}

static void forget_log(struct volatile_disks *disks)
{
	for (size_t i = 0; i < disks->event_count; i++)
		free(disks->events[i].bytes);
	disks->event_count = 0;
}

void volatile_disks_free(struct volatile_disks *disks)
{
	forget_log(disks);
	for (unsigned int i = 0; i < disks->location.count; i++) {
		free(disks->bytes[i]);
		free(disks->initial[i]);
	}
	pthread_mutex_destroy(&disks->mutex);
	free(disks->events);
	free(disks);
}

static void restart_log(struct volatile_disks *disks)
{
	forget_log(disks);
	for (unsigned int i = 0; i < disks->location.count; i++) {
		free(disks->initial[i]);
		disks->initial[i] = duplicate(disks->bytes[i], disks->size);
	}
}

void volatile_disks_start_log(struct volatile_disks *disks)
{
	pthread_mutex_lock(&disks->mutex);
	restart_log(disks);
	pthread_mutex_unlock(&disks->mutex);
}

size_t volatile_disks_events(struct volatile_disks *disks)
{
	pthread_mutex_lock(&disks->mutex);

	size_t count = disks->event_count;

	pthread_mutex_unlock(&disks->mutex);
	return count;
}

/* Returns the first event that no flush of the disk covers. */
static size_t replay_flushed(const struct volatile_disks *disks, unsigned int disk, size_t events,
			     uint8_t *bytes)
{
	while (events &&
	       (disks->events[events - 1].disk != disk || disks->events[events - 1].length))
		events--;
	memcpy(bytes, disks->initial[disk], disks->size);
	for (const struct disk_event *event = disks->events; event < disks->events + events;
	     event++)
		if (event->disk == disk && event->length)
			memcpy(bytes + event->offset, event->bytes, event->length);
	return events;
}

static void land_partly(const struct disk_event *event, uint8_t *bytes, uint64_t *seed)
{
	enum {
		DROPPED,
		WHOLE,
		TORN,
		FATES
	} fate = random_below(seed, FATES);

	for (uint32_t at = 0; at < event->length && fate != DROPPED; at += SECTOR)
		if (fate == WHOLE || random_below(seed, 2))
			memcpy(bytes + event->offset + at, event->bytes + at, SECTOR);
}

void volatile_disks_cut_onto(struct volatile_disks *after, const struct volatile_disks *disks,
			     size_t events, uint64_t seed)
{
	size_t *order = must(calloc(events + 1, sizeof(*order)));

	for (unsigned int disk = 0; disk < disks->location.count; disk++) {
		size_t count = 0;

		for (size_t i = replay_flushed(disks, disk, events, after->bytes[disk]); i < events;
		     i++) {
			if (disks->events[i].disk != disk)
				continue;

			size_t place = random_below(&seed, count + 1);

			order[count++] = order[place];
			order[place] = i;
		}
		for (size_t i = 0; i < count; i++)
			land_partly(&disks->events[order[i]], after->bytes[disk], &seed);
	}
	free(order);
}

struct volatile_disks *volatile_disks_cut(const struct volatile_disks *disks, size_t events,
					  uint64_t seed)
{
	struct volatile_disks *after = volatile_disks_new(disks->location.count, disks->size);

	volatile_disks_cut_onto(after, disks, events, seed);
	return after;
}

void volatile_disks_leave(struct volatile_disks *disks)
{
	pthread_mutex_lock(&disks->mutex);
	disks->away = true;
	disks->outages++;
	if (disks->initial[0]) {
		for (unsigned int disk = 0; disk < disks->location.count; disk++)
			replay_flushed(disks, disk, disks->event_count, disks->bytes[disk]);
		restart_log(disks);
	}
	pthread_mutex_unlock(&disks->mutex);
}

void volatile_disks_return(struct volatile_disks *disks)
{
	pthread_mutex_lock(&disks->mutex);
	disks->away = false;
	pthread_mutex_unlock(&disks->mutex);
}
