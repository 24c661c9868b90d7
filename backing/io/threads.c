/* The I/O queue on threads alone, for where io_uring is denied. */
#include <errno.h>
#include <poll.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <sys/timerfd.h>
#include <unistd.h>

#include "backing/io/file.h"
#include "backing/io/workers.h"

struct thread_queue {
	struct io_queue queue; /* its descriptor is an epoll set of the other two */
	struct workers workers;
	int timer;
};

static struct thread_queue *threads_of(struct io_queue *queue)
{
	return (struct thread_queue *)queue;
}

static void threads_start(struct io_queue *queue, struct io *io)
{
	workers_start(&threads_of(queue)->workers, io);
}

/* Each request went to a thread when it was started. */
static void threads_submit(struct io_queue *queue)
{
	(void)queue;
}

static void threads_finish(struct io_queue *queue, struct io *io, int result)
{
	workers_finish(&threads_of(queue)->workers, io, result);
}

static void threads_reap(struct io_queue *queue)
{
	uint64_t ticks;

	while (read(threads_of(queue)->timer, &ticks, sizeof(ticks)) < 0 && errno == EINTR)
		continue;
	workers_reap(&threads_of(queue)->workers);
}

static void threads_wake(struct io_queue *queue)
{
	workers_wake(&threads_of(queue)->workers);
}

static void threads_wait(struct io_queue *queue, int timeout_ms)
{
	struct pollfd events = { .fd = queue->descriptor, .events = POLLIN };

	poll(&events, 1, timeout_ms);
}

static void threads_destroy(struct io_queue *queue)
{
	struct thread_queue *threads = threads_of(queue);

	workers_destroy(&threads->workers);
	if (threads->timer >= 0)
		close(threads->timer);
	if (queue->descriptor >= 0)
		close(queue->descriptor);
	free(threads);
}

static const struct io_queue_operations operations = {
	FILE_OPERATIONS,	  .start = threads_start,     .submit = threads_submit,
	.finish = threads_finish, .reap = threads_reap,	      .wake = threads_wake,
	.wait = threads_wait,	  .destroy = threads_destroy,
};

static int set_up(struct thread_queue *threads)
{
	struct itimerspec ticks = { { 0, IO_TICK_NS }, { 0, IO_TICK_NS } };
	struct epoll_event readable = { .events = EPOLLIN };
	int set = epoll_create1(EPOLL_CLOEXEC);

	threads->queue = (struct io_queue){ .operations = &operations, .descriptor = set };
	threads->timer = timerfd_create(CLOCK_MONOTONIC, TFD_CLOEXEC | TFD_NONBLOCK);
	if (set < 0 || threads->timer < 0 || timerfd_settime(threads->timer, 0, &ticks, NULL) ||
	    epoll_ctl(set, EPOLL_CTL_ADD, threads->timer, &readable) ||
	    epoll_ctl(set, EPOLL_CTL_ADD, threads->workers.descriptor, &readable))
		return -errno;
	return 0;
}

int thread_queue_create(struct io_queue **queue)
{
	struct thread_queue *threads = calloc(1, sizeof(*threads));
	int result = threads ? workers_init(&threads->workers) : -ENOMEM;

	if (result) {
		free(threads);
		return result;
	}
	result = set_up(threads);
	if (result)
		threads_destroy(&threads->queue);
	else
		*queue = &threads->queue;
	return result;
}
