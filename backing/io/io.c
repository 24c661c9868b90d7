#include "backing/io/io.h"

#include <stdlib.h>

#include "backing/io/ahead.h"
#include "backing/io/gate.h"
#include "backing/io/scheduler.h"

#define IO_BUFFER_ALIGNMENT 4096
#define DEFAULT_DEPTH_LIMIT 64

int device_open(struct device *device, struct io_queue *queue, const char *path,
		const struct device_open_options *options, struct error *error)
{
	*device = (struct device){ .queue = queue, .depth_limit = DEFAULT_DEPTH_LIMIT };
	STAILQ_INIT(&device->backlog);

	int result = queue->operations->open(device, path, options, error);

	if (result)
		device->queue = NULL;
	return result;
}

void device_close(struct device *device)
{
	if (!device_is_open(device))
		return;
	scheduler_leave(device);
	device->queue->operations->close(device);
	device->queue = NULL;
}

void device_move(struct device *to, const struct device *from)
{
	*to = *from;
	STAILQ_INIT(&to->backlog);
}

static int run(struct device *device, enum io_operation operation, uint64_t offset, void *buffer,
	       uint64_t length)
{
	struct io io = {
		.device = device,
		.operation = operation,
		.offset = offset,
		.length = length,
		.buffer = buffer,
	};

	return device->queue->operations->run(&io);
}

int device_read(struct device *device, uint64_t offset, void *buffer, uint64_t length)
{
	return run(device, IO_READ, offset, buffer, length);
}

int device_write(struct device *device, uint64_t offset, void *buffer, uint64_t length)
{
	return run(device, IO_WRITE, offset, buffer, length);
}

int device_flush(struct device *device)
{
	return run(device, IO_FLUSH, 0, NULL, 0);
}

static bool is_lengthy(const struct io *io)
{
	return io->operation != IO_READ && io->operation != IO_WRITE && io->operation != IO_FLUSH;
}

static bool is_scheduled(const struct io *io)
{
	return io->turn.rank != IO_RANK_NONE && io->device->client;
}

void io_issue(struct io *io)
{
	struct io_queue *queue = io->device->queue;

	io->device->stats.in_flight++;
	io->started_ns = queue->operations->now(queue);
	watchdog_started(&io->device->watchdog, io->started_ns, is_lengthy(io));
	if (!io->device->gate || !io_gate_holds(io->device->gate, io))
		queue->operations->start(queue, io);
}

void io_start(struct io *io)
{
	struct device *device = io->device;

	if (io->operation == IO_READ || io->operation == IO_WRITE)
		device->head = io->offset + io->length;
	/* The limit keeps one slow disk from taking every kernel worker. */
	if (is_scheduled(io))
		scheduler_add(io);
	else if (device->stats.in_flight >= device->depth_limit)
		STAILQ_INSERT_TAIL(&device->backlog, io, link);
	else
		io_issue(io);
}

static struct transfer_stats *stats_for(struct io *io)
{
	struct device_stats *stats = &io->device->stats;

	switch (io->operation) {
	case IO_READ:
		return &stats->read;
	case IO_WRITE:
		return &stats->write;
	case IO_FLUSH:
		return &stats->flush;
	case IO_PUNCH:
	case IO_ZERO:
		return &stats->zero;
	default:
		return NULL;
	}
}

static void count(struct io *io, int result, uint64_t elapsed)
{
	struct transfer_stats *stats = stats_for(io);

	if (!stats)
		return;

	uint64_t microseconds = elapsed / 1000;
	int bucket = microseconds ? 64 - __builtin_clzll(microseconds) : 0;

	stats->latency[bucket < CACHE_LATENCY_BUCKETS ? bucket : CACHE_LATENCY_BUCKETS - 1]++;
	stats->total_ns += elapsed;
	stats->requests++;
	if (result < 0)
		stats->errors++;
	else
		stats->bytes += io->length;
}

void io_complete(struct io *io, int result)
{
	struct device *device = io->device;

	if (device) {
		struct io *next = STAILQ_FIRST(&device->backlog);
		uint64_t now_ns = device->queue->operations->now(device->queue);

		count(io, result, now_ns - io->started_ns);
		watchdog_ended(&device->watchdog, io->started_ns, now_ns, is_lengthy(io));
		if (device->ahead)
			cost_observe(&device->cost,
				     (struct cost_sample){ io->offset, io->length, io->started_ns,
							   now_ns,
							   io->operation == IO_READ && !result });
		if (device->ahead && io_changes_data(io))
			ahead_invalidate(device->ahead, io->offset, io->length);
		device->stats.in_flight--;
		if (next) {
			STAILQ_REMOVE_HEAD(&device->backlog, link);
			io_issue(next);
		}
		if (is_scheduled(io))
			scheduler_end(io);
	}
	io->done(io, result);
}

void *io_allocate(size_t size)
{
	void *memory;

	return posix_memalign(&memory, IO_BUFFER_ALIGNMENT, size) ? NULL : memory;
}
