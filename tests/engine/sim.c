#include "tests/engine/sim.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/param.h>

#include "backing/evidence/stamp.h"
#include "tests/support/random.h"

#define MAX_FLIGHTS 1024
#define POLL_NS 200000
#define HANG_NS (600 * NS_PER_SECOND)

static void expect(bool condition, const char *what)
{
	if (condition)
		return;
	fprintf(stderr, "simulated device: %s\n", what);
	abort();
}

static struct sim *sim_of(struct io_queue *queue)
{
	return (struct sim *)queue;
}

struct sim_disk *sim_disk_of(const struct sim *sim, const struct io *io)
{
	return io->device ? (struct sim_disk *)&sim->disks[io->device->descriptor] : NULL;
}

static struct sim_disk *find(struct sim *sim, const char *path, struct error *error)
{
	for (unsigned int i = 0; i < sim->disk_count; i++)
		if (!strcmp(sim->disks[i].path, path))
			return &sim->disks[i];
	error_set(error, -ENOENT, "cannot open %s", path);
	return NULL;
}

static int sim_identify(struct io_queue *queue, const char *path, char *identity,
			struct error *error)
{
	const struct sim_disk *disk = find(sim_of(queue), path, error);

	if (!disk)
		return -ENOENT;
	snprintf(identity, DEVICE_IDENTITY_SIZE, "sim:%s", disk->identity);
	return 0;
}

static int sim_refresh(struct device *device)
{
	const struct sim_disk *disk = &sim_of(device->queue)->disks[device->descriptor];

	device->size = disk->size;
	device->modified_ns = disk->modified_ns;
	device->alignment = device->sector = disk->alignment;
	device->is_file = disk->is_file;
	device->takes_discards = disk->discard != SIM_NO_DISCARD;
	return 0;
}

static int sim_extend(struct device *device, uint64_t size)
{
	struct sim_disk *disk = &sim_of(device->queue)->disks[device->descriptor];

	if (disk->is_file && size > disk->size)
		sim_resize(disk, size);
	return sim_refresh(device);
}

static void sim_stamp(struct device *device, bool durably, struct stamp *stamp)
{
	const struct sim_disk *disk = &sim_of(device->queue)->disks[device->descriptor];

	(void)durably;
	*stamp = (struct stamp){
		.source = disk->modified_ns ? disk->size : 0,
		.writes = disk->modified_ns,
		.changes = disk->modified_ns,
		.timed = true,
		.proves = disk->proves,
	};
}

static int sim_open(struct device *device, const char *path,
		    const struct device_open_options *options, struct error *error)
{
	struct sim *sim = sim_of(device->queue);
	struct sim_disk *disk = find(sim, path, error);

	if (!disk)
		return -ENOENT;
	if (disk->open)
		return error_set(error, -EBUSY, "%s is busy", path);
	if (options->grow_to > disk->size)
		sim_resize(disk, options->grow_to);
	disk->open = true;
	device->descriptor = (int)(disk - sim->disks);
	return sim_refresh(device);
}

static void sim_close(struct device *device)
{
	expect(!device->stats.in_flight, "closed with I/O in flight");
	sim_of(device->queue)->disks[device->descriptor].open = false;
}

static bool sim_probe(struct device *device, char *name, size_t size)
{
	(void)device;
	snprintf(name, size, "nothing");
	return false;
}

struct volatile_write *sim_write(struct sim_disk *disk, uint64_t offset, const void *bytes,
				 uint64_t length)
{
	struct volatile_write *write = must_allocate(sizeof(*write));

	*write = (struct volatile_write){ offset, length, .completed_at = UINT64_MAX };
	if (bytes)
		write->bytes = memcpy(must_allocate(length), bytes, length);
	TAILQ_INSERT_TAIL(&disk->writes, write, link);
	image_write(&disk->current, offset, bytes, length);
	disk->modified_ns += disk->modified_ns != 0;
	return write;
}

static void make_durable(struct sim_disk *disk, uint64_t completed_before)
{
	struct volatile_write *next;

	for (struct volatile_write *write = TAILQ_FIRST(&disk->writes); write; write = next) {
		next = TAILQ_NEXT(write, link);
		if (write->completed_at >= completed_before)
			continue;
		image_write(&disk->durable, write->offset, write->bytes, write->length);
		TAILQ_REMOVE(&disk->writes, write, link);
		free(write->bytes);
		free(write);
	}
}

static bool is_spared(const struct sim_faults *faults, const struct io *io)
{
	return faults->to && (io->offset >= faults->to || io->offset + io->length <= faults->from);
}

static int fault_for(const struct sim_faults *faults, const struct io *io)
{
	if (io->operation == IO_FLUSH)
		return faults->flush;
	if (io->operation == IO_DISCARD && faults->discard)
		return faults->discard;
	if (is_spared(faults, io))
		return 0;
	return io_changes_data(io) ? faults->write : faults->read;
}

static int find_extent(const struct sim_disk *disk, struct io *io)
{
	bool mapped = image_is_mapped(&disk->current, io->offset);
	uint64_t end = io->offset;

	while (end < io->offset + io->length && image_is_mapped(&disk->current, end) == mapped)
		end += IMAGE_PAGE_SIZE - end % IMAGE_PAGE_SIZE;
	io->length = MIN(io->length, end - io->offset);
	return mapped;
}

/* As volatile as a write, and torn like one. */
static int discard(struct sim_disk *disk, struct flight *flight)
{
	const struct io *io = flight->io;
	uint8_t *garbage = NULL;

	if (disk->discard == SIM_NO_DISCARD)
		return -EOPNOTSUPP;
	if (disk->discard == SIM_DISCARD_TO_GARBAGE)
		garbage = memset(must_allocate(io->length), 0xd1, io->length);
	flight->write = sim_write(disk, io->offset, garbage, io->length);
	free(garbage);
	return 0;
}

static int execute(struct sim *sim, struct flight *flight, bool blocking)
{
	struct io *io = flight->io;
	struct sim_disk *disk = sim_disk_of(sim, io);

	if (io->operation == IO_CALL)
		return io->call(io);
	expect(disk->open && io->offset + io->length <= disk->size, "I/O beyond the device");
	expect(io->operation == IO_EXTENT ||
		       (io->offset | io->length | (uintptr_t)io->buffer) % disk->alignment == 0,
	       "unaligned I/O");
	if (sim->observe)
		sim->observe(sim, disk, io);

	int fault = fault_for(&disk->faults, io);

	if (fault)
		return fault;
	if (io->operation == IO_EXTENT)
		return find_extent(disk, io);
	if (io->operation == IO_DISCARD)
		return discard(disk, flight);
	if (io->operation == IO_READ)
		image_read(&disk->current, io->offset, io->buffer, io->length);
	else if (io_changes_data(io))
		flight->write = sim_write(disk, io->offset, io->buffer, io->length);
	else if (!(blocking ? disk->faults.ignores_blocking_flushes : disk->faults.ignores_flushes))
		make_durable(disk, flight->started_at);
	return 0;
}

static int sim_run(struct io *io)
{
	struct sim *sim = sim_of(io->device->queue);
	struct flight flight = { .io = io, .started_at = ++sim->events };
	int result = execute(sim, &flight, true);

	if (flight.write)
		flight.write->completed_at = ++sim->events;
	return result;
}

static void sim_start(struct io_queue *queue, struct io *io)
{
	struct sim *sim = sim_of(queue);

	expect(sim->flight_count < MAX_FLIGHTS, "too much I/O in flight");
	sim->flights[sim->flight_count++] =
		(struct flight){ .io = io, .started_at = ++sim->events };
}

static void sim_submit(struct io_queue *queue)
{
	(void)queue;
}

static bool can_move(const struct sim *sim, const struct flight *flight)
{
	const struct sim_disk *disk = sim_disk_of(sim, flight->io);

	if (disk && disk->faults.discards_stalled && flight->io->operation == IO_DISCARD)
		return false;
	if (disk && disk->faults.flushes_stalled && flight->io->operation == IO_FLUSH)
		return false;
	return !disk || !disk->faults.stalled || is_spared(&disk->faults, flight->io);
}

static void move_one(struct sim *sim)
{
	struct flight *flight = &sim->flights[random_below(&sim->random, sim->flight_count)];
	const struct sim_disk *disk = sim_disk_of(sim, flight->io);

	if (!can_move(sim, flight) || (disk && random_below(&sim->random, disk->slowness)))
		return;
	if (flight->io->operation == IO_FLUSH && disk && disk->flush_slowness &&
	    random_below(&sim->random, disk->flush_slowness))
		return;
	sim->active_ns = sim->now_ns;
	if (!flight->executed) {
		flight->result = execute(sim, flight, false);
		flight->executed = true;
		return;
	}

	struct flight ended = *flight;

	*flight = sim->flights[--sim->flight_count];
	if (ended.write)
		ended.write->completed_at = ++sim->events;
	io_complete(ended.io, ended.result);
}

static void sim_reap(struct io_queue *queue)
{
	struct sim *sim = sim_of(queue);

	sim->now_ns += POLL_NS;
	sim->woken = false;
	expect(sim->now_ns - sim->active_ns < HANG_NS, "the engine hangs");
	for (uint64_t moves = random_below(&sim->random, 2 * sim->flight_count + 1);
	     moves && sim->flight_count; moves--)
		move_one(sim);
}

static void sim_wake(struct io_queue *queue)
{
	sim_of(queue)->woken = true;
}

static void sim_wait(struct io_queue *queue, int timeout_ms)
{
	struct sim *sim = sim_of(queue);

	(void)timeout_ms;
	for (unsigned int i = 0; i < sim->flight_count; i++)
		if (can_move(sim, &sim->flights[i]))
			return;
	if (!sim->woken)
		sim->now_ns += IO_TICK_NS;
}

static uint64_t sim_now(struct io_queue *queue)
{
	return sim_of(queue)->now_ns;
}

struct sim *sim_create(uint64_t seed)
{
	static const struct io_queue_operations operations = {
		.identify = sim_identify,
		.open = sim_open,
		.close = sim_close,
		.refresh = sim_refresh,
		.extend = sim_extend,
		.probe = sim_probe,
		.stamp = sim_stamp,
		.run = sim_run,
		.start = sim_start,
		.submit = sim_submit,
		.reap = sim_reap,
		.wake = sim_wake,
		.wait = sim_wait,
		.now = sim_now,
	};
	struct sim *sim = must_allocate(sizeof(*sim));

	sim->queue.operations = &operations;
	sim->random = seed;
	sim->now_ns = NS_PER_SECOND;
	sim->flights = must_allocate(MAX_FLIGHTS * sizeof(*sim->flights));
	return sim;
}

void sim_destroy(struct sim *sim)
{
	expect(!sim->flight_count, "I/O left in flight");
	for (unsigned int i = 0; i < sim->disk_count; i++) {
		make_durable(&sim->disks[i], UINT64_MAX);
		image_destroy(&sim->disks[i].current);
		image_destroy(&sim->disks[i].durable);
	}
	free(sim->flights);
	free(sim);
}

struct sim_disk *sim_add_disk(struct sim *sim, const char *path, uint64_t size)
{
	struct sim_disk *disk = &sim->disks[sim->disk_count++];

	*disk = (struct sim_disk){
		.path = path, .identity = path, .alignment = 512, .slowness = 1
	};
	TAILQ_INIT(&disk->writes);
	if (size)
		sim_resize(disk, size);
	return disk;
}

void sim_resize(struct sim_disk *disk, uint64_t size)
{
	disk->size = size;
	image_grow(&disk->current, size);
	image_grow(&disk->durable, size);
}

void sim_overwrite(struct sim_disk *disk, uint64_t offset, const void *bytes, uint64_t length)
{
	make_durable(disk, UINT64_MAX);
	image_write(&disk->current, offset, bytes, length);
	image_write(&disk->durable, offset, bytes, length);
}
