/* The I/O queue on io_uring. What io_uring cannot do runs on a thread. */
#include <errno.h>
#include <liburing.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>

#include "backing/io/file.h"
#include "backing/io/workers.h"

#define SUBMISSION_ENTRIES 256
#define COMPLETION_ENTRIES 2048
#define KERNEL_WORKERS 2048

/* Completions that belong to no I/O. */
enum {
	TAG_TICK = 1,
	TAG_WAKE
};

struct uring {
	struct io_queue queue;
	struct io_uring ring;
	struct io_list unsubmitted;
	struct workers workers;
	bool tick_armed, wake_armed;
	struct __kernel_timespec tick;
};

static struct uring *uring_of(struct io_queue *queue)
{
	return (struct uring *)queue;
}

static void uring_wake(struct io_queue *queue)
{
	workers_wake(&uring_of(queue)->workers);
}

static void uring_start(struct io_queue *queue, struct io *io)
{
	io->transferred = 0;
	if (io->operation == IO_READ || io->operation == IO_WRITE || io->operation == IO_FLUSH)
		STAILQ_INSERT_TAIL(&uring_of(queue)->unsubmitted, io, link);
	else
		workers_start(&uring_of(queue)->workers, io);
}

static void uring_finish(struct io_queue *queue, struct io *io, int result)
{
	workers_finish(&uring_of(queue)->workers, io, result);
}

static void prepare(struct io_uring_sqe *entry, struct io *io)
{
	int descriptor = io->device->descriptor;

	if (io->operation == IO_FLUSH)
		io_uring_prep_fsync(entry, descriptor, IORING_FSYNC_DATASYNC);
	else
		io_uring_prep_rw(io->operation == IO_READ ? IORING_OP_READ : IORING_OP_WRITE, entry,
				 descriptor, (char *)io->buffer + io->transferred,
				 io->length - io->transferred, io->offset + io->transferred);
	if (io->device->may_block)
		entry->flags |= IOSQE_ASYNC;
	io_uring_sqe_set_data(entry, io);
}

static struct io_uring_sqe *next_entry(struct uring *uring)
{
	if (!io_uring_sq_space_left(&uring->ring))
		io_uring_submit(&uring->ring);
	return io_uring_get_sqe(&uring->ring);
}

/* What does not fit, or the kernel will not take now, goes with the next call. */
static void uring_submit(struct io_queue *queue)
{
	struct uring *uring = uring_of(queue);
	struct io_uring_sqe *entry;
	struct io *io;

	if (!uring->tick_armed && (entry = next_entry(uring))) {
		io_uring_prep_timeout(entry, &uring->tick, 0, 0);
		io_uring_sqe_set_data64(entry, TAG_TICK);
		uring->tick_armed = true;
	}
	if (!uring->wake_armed && (entry = next_entry(uring))) {
		io_uring_prep_poll_add(entry, uring->workers.descriptor, POLLIN);
		io_uring_sqe_set_data64(entry, TAG_WAKE);
		uring->wake_armed = true;
	}
	while ((io = STAILQ_FIRST(&uring->unsubmitted)) && (entry = next_entry(uring))) {
		STAILQ_REMOVE_HEAD(&uring->unsubmitted, link);
		prepare(entry, io);
	}
	if (io_uring_sq_ready(&uring->ring))
		io_uring_submit(&uring->ring);
}

static void finish(struct uring *uring, struct io *io, int result)
{
	/* ECANCELED: the thread that submitted it has ended. */
	bool again = result == -EINTR || result == -EAGAIN || result == -ECANCELED;

	if (result >= 0 && io->operation != IO_FLUSH) {
		io->transferred += result;
		again = result > 0 && io->transferred < io->length;
		result = io->transferred == io->length ? 0 : -EIO;
	}
	if (again)
		STAILQ_INSERT_TAIL(&uring->unsubmitted, io, link);
	else
		file_complete(io, result);
}

static void uring_reap(struct io_queue *queue)
{
	struct uring *uring = uring_of(queue);
	struct io_uring_cqe *completion;

	while (!io_uring_peek_cqe(&uring->ring, &completion)) {
		uint64_t tag = io_uring_cqe_get_data64(completion);
		int result = completion->res;

		io_uring_cqe_seen(&uring->ring, completion);
		if (tag == TAG_TICK) {
			uring->tick_armed = false;
		} else if (tag == TAG_WAKE) {
			uring->wake_armed = false;
			workers_reap(&uring->workers);
		} else {
			finish(uring, (struct io *)(uintptr_t)tag, result);
		}
	}
}

static void uring_wait(struct io_queue *queue, int timeout_ms)
{
	struct pollfd ring = { .fd = queue->descriptor, .events = POLLIN };

	uring_submit(queue);
	poll(&ring, 1, timeout_ms);
}

static void uring_destroy(struct io_queue *queue)
{
	struct uring *uring = uring_of(queue);

	io_uring_queue_exit(&uring->ring);
	workers_destroy(&uring->workers);
	free(uring);
}

static const struct io_queue_operations operations = {
	FILE_OPERATIONS,    .start = uring_start, .submit = uring_submit,   .reap = uring_reap,
	.wake = uring_wake, .wait = uring_wait,	  .destroy = uring_destroy, .finish = uring_finish,
};

static int create_ring(struct uring *uring, unsigned int flags)
{
	struct io_uring_params parameters = {
		.flags = IORING_SETUP_CQSIZE | flags,
		.cq_entries = COMPLETION_ENTRIES,
	};

	return io_uring_queue_init_params(SUBMISSION_ENTRIES, &uring->ring, &parameters);
}

static int set_up(struct uring *uring)
{
	/* By default there are four a core, which a busy disk would keep from the SSD. */
	unsigned int workers[2] = { KERNEL_WORKERS, 0 };
	/* A completion then waits for our next system call, and interrupts no core. */
	int result = create_ring(uring, IORING_SETUP_COOP_TASKRUN);

	if (result == -EINVAL) /* before Linux 5.19 */
		result = create_ring(uring, 0);
	if (result)
		return result;
	result = workers_init(&uring->workers);
	if (result) {
		io_uring_queue_exit(&uring->ring);
		return result;
	}
	io_uring_register_iowq_max_workers(&uring->ring, workers);
	uring->queue =
		(struct io_queue){ .operations = &operations, .descriptor = uring->ring.ring_fd };
	uring->tick.tv_nsec = IO_TICK_NS;
	STAILQ_INIT(&uring->unsubmitted);
	return 0;
}

int uring_queue_create(struct io_queue **queue, struct error *error)
{
	struct uring *uring = calloc(1, sizeof(*uring));
	int denial = uring ? set_up(uring) : -ENOMEM;

	if (!denial) {
		*queue = &uring->queue;
		return 0;
	}
	free(uring);

	int result = thread_queue_create(queue);

	if (result)
		return error_set(error, result, "cannot set up an I/O queue: %s",
				 strerror(-result));
	(*queue)->uring_error = denial;
	return 0;
}
