/* The I/O queue on io_uring. What io_uring cannot do runs on a short-lived thread. */
#include <errno.h>
#include <liburing.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "backing/io/file.h"

#define SUBMISSION_ENTRIES 256
#define COMPLETION_ENTRIES 2048
#define KERNEL_WORKERS 2048
#define THREAD_STACK_SIZE (256 * 1024)

/* Completions that belong to no I/O. */
enum {
	TAG_TICK = 1,
	TAG_WAKE
};

struct uring {
	struct io_queue queue;
	struct io_uring ring;
	struct io_list unsubmitted;
	int wake_descriptor;
	bool tick_armed, wake_armed;
	struct __kernel_timespec tick;

	pthread_mutex_t lock;
	struct io_list finished; /* by threads */
};

struct thread_work {
	struct uring *uring;
	struct io *io;
};

static struct uring *uring_of(struct io_queue *queue)
{
	return (struct uring *)queue;
}

static void uring_wake(struct io_queue *queue)
{
	eventfd_write(uring_of(queue)->wake_descriptor, 1);
}

static void hand_back(struct uring *uring, struct io *io, int result)
{
	io->result = result;
	/* Waking under the lock keeps the queue alive until this thread is done with it. */
	pthread_mutex_lock(&uring->lock);
	STAILQ_INSERT_TAIL(&uring->finished, io, link);
	uring_wake(&uring->queue);
	pthread_mutex_unlock(&uring->lock);
}

static void *thread_main(void *argument)
{
	struct thread_work work = *(struct thread_work *)argument;

	free(argument);
	hand_back(work.uring, work.io, file_run(work.io));
	return NULL;
}

static void start_thread(struct uring *uring, struct io *io)
{
	struct thread_work *work = malloc(sizeof(*work));
	pthread_attr_t attributes;
	pthread_t thread;
	sigset_t every_signal;

	if (!work) {
		hand_back(uring, io, -ENOMEM);
		return;
	}
	*work = (struct thread_work){ uring, io };
	sigfillset(&every_signal);
	pthread_attr_init(&attributes);
	pthread_attr_setdetachstate(&attributes, PTHREAD_CREATE_DETACHED);
	pthread_attr_setstacksize(&attributes, THREAD_STACK_SIZE);
	pthread_attr_setsigmask_np(&attributes, &every_signal);
	if (pthread_create(&thread, &attributes, thread_main, work)) {
		free(work);
		hand_back(uring, io, -ENOMEM);
	}
	pthread_attr_destroy(&attributes);
}

static void uring_start(struct io_queue *queue, struct io *io)
{
	io->transferred = 0;
	if (io->operation == IO_READ || io->operation == IO_WRITE || io->operation == IO_FLUSH)
		STAILQ_INSERT_TAIL(&uring_of(queue)->unsubmitted, io, link);
	else
		start_thread(uring_of(queue), io);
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
		io_uring_prep_poll_add(entry, uring->wake_descriptor, POLLIN);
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

static void reap_threads(struct uring *uring)
{
	struct io_list finished = STAILQ_HEAD_INITIALIZER(finished);
	eventfd_t count;
	struct io *io;

	eventfd_read(uring->wake_descriptor, &count);
	pthread_mutex_lock(&uring->lock);
	STAILQ_CONCAT(&finished, &uring->finished);
	pthread_mutex_unlock(&uring->lock);
	while ((io = STAILQ_FIRST(&finished))) {
		STAILQ_REMOVE_HEAD(&finished, link);
		io_complete(io, io->result);
	}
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
		io_complete(io, result);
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
			reap_threads(uring);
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

static uint64_t uring_now(struct io_queue *queue)
{
	(void)queue;
	return clock_monotonic_ns();
}

static void uring_destroy(struct io_queue *queue)
{
	struct uring *uring = uring_of(queue);

	io_uring_queue_exit(&uring->ring);
	close(uring->wake_descriptor);
	pthread_mutex_destroy(&uring->lock);
	free(uring);
}

static const struct io_queue_operations operations = {
	.identify = file_identify,
	.open = file_open,
	.close = file_close,
	.refresh = file_refresh,
	.probe = file_probe,
	.run = file_run,
	.start = uring_start,
	.submit = uring_submit,
	.reap = uring_reap,
	.wake = uring_wake,
	.wait = uring_wait,
	.now = uring_now,
	.destroy = uring_destroy,
};

static int set_up(struct uring *uring)
{
	struct io_uring_params parameters = {
		.flags = IORING_SETUP_CQSIZE,
		.cq_entries = COMPLETION_ENTRIES,
	};
	/* By default there are four a core, which a busy disk would keep from the SSD. */
	unsigned int workers[2] = { KERNEL_WORKERS, 0 };

	uring->wake_descriptor = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
	if (uring->wake_descriptor < 0)
		return -errno;

	int result = io_uring_queue_init_params(SUBMISSION_ENTRIES, &uring->ring, &parameters);

	if (result) {
		close(uring->wake_descriptor);
		return result;
	}
	io_uring_register_iowq_max_workers(&uring->ring, workers);
	uring->queue = (struct io_queue){ &operations, uring->ring.ring_fd };
	uring->tick.tv_nsec = IO_TICK_NS;
	STAILQ_INIT(&uring->unsubmitted);
	STAILQ_INIT(&uring->finished);
	pthread_mutex_init(&uring->lock, NULL);
	return 0;
}

int uring_queue_create(struct io_queue **queue, struct error *error)
{
	struct uring *uring = calloc(1, sizeof(*uring));
	int result = uring ? set_up(uring) : -ENOMEM;

	if (result) {
		free(uring);
		return error_set(
			error, result,
			"cannot set up io_uring: %s; check the sysctl kernel.io_uring_disabled",
			strerror(-result));
	}
	*queue = &uring->queue;
	return 0;
}
