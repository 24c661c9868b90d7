/*
 * Devices and the queue that carries I/O to them. The engine reaches the outside world only
 * through these operations, so tests can put it on devices that reorder, tear and fail.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/queue.h>

#include "backing/io/cost.h"
#include "backing/io/watchdog.h"
#include "backing/stats.h"
#include "common/clock.h"
#include "common/error.h"

#define DEVICE_IDENTITY_SIZE 256

enum io_operation {
	IO_READ,
	IO_WRITE,
	IO_FLUSH,
	IO_PUNCH,   /* zeros, giving the space back if the device can */
	IO_ZERO,    /* zeros that keep their space */
	IO_DISCARD, /* the data is not needed: it may read as anything until it is written */
	IO_EXTENT,  /* returns 1 if `offset` is allocated, else 0; cuts `length` to where that holds
		     */
	IO_CALL,    /* runs call() where it may block; needs no device */
};

/* Who goes first when a disk is busy: the lower rank. See io/scheduler.h. */
enum io_rank {
	IO_RANK_NONE,  /* it does not queue */
	IO_RANK_FIRST, /* and the next six: the priorities 0 to 6, which are urgent */
	IO_RANK_BULK = IO_RANK_FIRST + 7,
	IO_RANK_BACKGROUND,
	IO_RANKS,
};

/* Only for reads and writes. */
struct io_turn {
	uint8_t rank;
	bool limited; /* it counts against its LUN's limits */
};

struct io {
	struct device *device;
	enum io_operation operation;
	int result; /* the queue's */
	uint64_t offset, length;
	void *buffer;
	int (*call)(struct io *io);
	void (*done)(struct io *io, int result);
	void *context;
	struct io_turn turn;

	uint64_t started_ns, transferred; /* while it waits its turn, the first is since when */
	STAILQ_ENTRY(io) link;
};

STAILQ_HEAD(io_list, io);

enum device_discard {
	DISCARD_ZEROES,	 /* IO_PUNCH is cheap */
	DISCARD_NONE,	 /* it would write every zero */
	DISCARD_UNKNOWN, /* until it is tried */
};

struct device {
	struct io_queue *queue;
	int descriptor;
	uint64_t size;
	uint64_t modified_ns; /* 0 if the device keeps no such time */
	uint32_t alignment;
	uint32_t sector; /* the shortest write that costs no more than its length; 0 if unknown */
	bool is_file;
	bool may_block;	     /* even starting an I/O can wait, as on FUSE */
	bool refuses_writes; /* the last one failed as on a read-only device */
	bool takes_discards; /* IO_DISCARD is worth trying */
	enum device_discard discard;
	uint32_t depth_limit;
	struct io_list backlog;
	uint64_t physical; /* the same for devices on one physical disk; 0 if that is unknown */
	struct scheduler_client *client; /* its place in that disk's queue, if it has one */
	uint64_t head;			 /* where the last transfer that was started ends */
	struct ahead *ahead;		 /* told of each change, if there is one */
	struct io_gate *gate;		 /* that its transfers must pass, if there is one */
	struct device_stats stats;
	struct watchdog watchdog;
	struct cost_meter cost;		    /* only of a disk, which has an `ahead` */
	uint64_t complaints, complaints_ns; /* errors logged since then */
};

struct device_open_options {
	bool read_only;
	unsigned int lock_wait_ms;
	uint64_t grow_to; /* creates or extends a file */
	bool reserve;	  /* fails unless the file gets all its space */
};

struct device_limits {
	uint64_t size;
	bool read_only;
	bool taken;    /* another server has it, or may have it, so cached copies may be stale */
	bool nameless; /* a file that no path leads to */
};

struct io_queue {
	const struct io_queue_operations *operations;
	int descriptor;
	int uring_error; /* why threads stand in for io_uring, or 0 */
};

struct stamp;

struct io_queue_operations {
	/*
	 * Names the disk behind a path in a way that survives renaming and rebooting. -EAGAIN for a
	 * remote disk that has not been reached.
	 */
	int (*identify)(struct io_queue *queue, const char *path, char *identity,
			struct error *error);
	/* -EINPROGRESS until a remote disk can be identified and opened at once. May be NULL. */
	int (*reach)(const char *path, struct error *error);
	/* Opens and locks. It may give the device a queue of its own. */
	int (*open)(struct device *device, const char *path,
		    const struct device_open_options *options, struct error *error);
	void (*close)(struct device *device);
	/* Reads size and modified_ns again. */
	int (*refresh)(struct device *device);
	/* Names a file system, partition table or the like on the device; false if there is none.
	 */
	bool (*probe)(struct device *device, char *name, size_t size);
	/* Updates what the kernel knows without asking the device. May be NULL. */
	void (*limits)(const struct device *device, struct device_limits *limits);
	/* Blocks. Gives the holes in a range of a file their space. May be NULL. */
	int (*reserve)(struct device *device, uint64_t offset, uint64_t length);
	/* Blocks. Makes a file at least so long, with all its space; or leaves it as it was. */
	int (*extend)(struct device *device, uint64_t size);
	/* Blocks. The device must be flushed. `durably` also syncs a file's times. May be NULL. */
	void (*stamp)(struct device *device, bool durably, struct stamp *stamp);
	/* The text that the disk bore when it was opened, or "". NULL if it can bear none. */
	const char *(*found_tag)(const struct device *device);
	/* Blocks, until that is durable. "" removes it. */
	int (*set_tag)(const struct device *device, const char *text);
	/* Blocks. */
	int (*run)(struct io *io);

	void (*start)(struct io_queue *queue, struct io *io);
	void (*submit)(struct io_queue *queue);
	/* From any thread: a request of a device with its own queue has ended. May be NULL. */
	void (*finish)(struct io_queue *queue, struct io *io, int result);
	/* Calls io_complete() for whatever has finished. */
	void (*reap)(struct io_queue *queue);
	/* Makes the descriptor readable. It also becomes so by itself every IO_TICK_NS. */
	void (*wake)(struct io_queue *queue);
	void (*wait)(struct io_queue *queue, int timeout_ms);
	uint64_t (*now)(struct io_queue *queue);
	void (*destroy)(struct io_queue *queue);
};

#define IO_TICK_NS (50 * NS_PER_MS)

/* The queue for real devices: on io_uring, or on threads where that is denied. */
int uring_queue_create(struct io_queue **queue, struct error *error);

int device_open(struct device *device, struct io_queue *queue, const char *path,
		const struct device_open_options *options, struct error *error);
static inline int device_reach(struct io_queue *queue, const char *path, struct error *error)
{
	return queue->operations->reach ? queue->operations->reach(path, error) : 0;
}

void device_close(struct device *device);
/* Only before the first I/O. */
void device_move(struct device *to, const struct device *from);

static inline bool io_changes_data(const struct io *io)
{
	return io->operation == IO_WRITE || io->operation == IO_PUNCH || io->operation == IO_ZERO ||
	       io->operation == IO_DISCARD;
}

static inline uint64_t device_usable_size(const struct device *device)
{
	return device->size - device->size % device->alignment;
}

static inline bool device_is_open(const struct device *device)
{
	return device->queue != NULL;
}

/* These block. */
int device_read(struct device *device, uint64_t offset, void *buffer, uint64_t length);
int device_write(struct device *device, uint64_t offset, void *buffer, uint64_t length);
int device_flush(struct device *device);

/* done() runs later, from the queue's reap(). */
void io_start(struct io *io);
void io_complete(struct io *io, int result);
/* For the scheduler: hands it to the device. */
void io_issue(struct io *io);

/* Memory fit for O_DIRECT, to be given to free(). */
void *io_allocate(size_t size);

/* Runs call() where it may block, and then done(). Both find `context` in the io. */
static inline void io_start_call(struct io_queue *queue, struct io *io, int (*call)(struct io *io),
				 void (*done)(struct io *io, int result), void *context)
{
	*io = (struct io){ .operation = IO_CALL, .call = call, .done = done, .context = context };
	queue->operations->start(queue, io);
}

/* The same as device_read(), without blocking. */
static inline void io_start_read(struct io *io, struct device *device, uint64_t offset,
				 void *buffer, uint64_t length,
				 void (*done)(struct io *io, int result), void *context)
{
	*io = (struct io){ .device = device,
			   .operation = IO_READ,
			   .offset = offset,
			   .length = length,
			   .buffer = buffer,
			   .done = done,
			   .context = context };
	io_start(io);
}

/* As io_start_call(), for a call that uses the device and so takes a place in its queue. */
static inline void io_start_device_call(struct io *io, struct device *device,
					int (*call)(struct io *io),
					void (*done)(struct io *io, int result), void *context)
{
	*io = (struct io){ device, IO_CALL, .call = call, .done = done, .context = context };
	io_start(io);
}
