#include "backing/io/workers.h"

#include <errno.h>
#include <signal.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "backing/io/file.h"

#define THREAD_STACK_SIZE ((size_t)256 * 1024)
#define IDLE_SECONDS 2

int workers_init(struct workers *workers)
{
	*workers = (struct workers){ .descriptor = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK) };
	if (workers->descriptor < 0)
		return -errno;
	pthread_mutex_init(&workers->lock, NULL);
	pthread_cond_init(&workers->wanted, NULL);
	pthread_cond_init(&workers->ended, NULL);
	STAILQ_INIT(&workers->waiting);
	STAILQ_INIT(&workers->finished);
	return 0;
}

void workers_destroy(struct workers *workers)
{
	pthread_mutex_lock(&workers->lock);
	workers->stopping = true;
	pthread_cond_broadcast(&workers->wanted);
	while (workers->threads)
		pthread_cond_wait(&workers->ended, &workers->lock);
	pthread_mutex_unlock(&workers->lock);
	pthread_cond_destroy(&workers->wanted);
	pthread_cond_destroy(&workers->ended);
	pthread_mutex_destroy(&workers->lock);
	close(workers->descriptor);
}

void workers_wake(struct workers *workers)
{
	eventfd_write(workers->descriptor, 1);
}

/* Needs the lock. */
static void hand_back(struct workers *workers, struct io *io, int result)
{
	io->result = result;
	if (STAILQ_EMPTY(&workers->finished))
		workers_wake(workers);
	STAILQ_INSERT_TAIL(&workers->finished, io, link);
}

void workers_finish(struct workers *workers, struct io *io, int result)
{
	pthread_mutex_lock(&workers->lock);
	hand_back(workers, io, result);
	pthread_mutex_unlock(&workers->lock);
}

/* Needs the lock. NULL tells the thread to end. */
static struct io *await_work(struct workers *workers)
{
	struct timespec until;
	int late = 0;

	clock_gettime(CLOCK_MONOTONIC, &until);
	until.tv_sec += IDLE_SECONDS;
	while (STAILQ_EMPTY(&workers->waiting) && !workers->stopping && !late)
		late = pthread_cond_clockwait(&workers->wanted, &workers->lock, CLOCK_MONOTONIC,
					      &until);

	struct io *io = STAILQ_FIRST(&workers->waiting);

	if (io)
		STAILQ_REMOVE_HEAD(&workers->waiting, link);
	return io;
}

static void *thread_main(void *argument)
{
	struct workers *workers = argument;
	struct io *io;

	pthread_mutex_lock(&workers->lock);
	while ((io = await_work(workers))) {
		pthread_mutex_unlock(&workers->lock);

		int result = io->device ? io->device->queue->operations->run(io) : io->call(io);

		pthread_mutex_lock(&workers->lock);
		hand_back(workers, io, result);
		workers->spare++;
	}
	workers->spare--;
	workers->threads--;
	pthread_cond_signal(&workers->ended);
	pthread_mutex_unlock(&workers->lock);
	return NULL;
}

int thread_start_detached(void *(*run)(void *argument), void *argument, size_t stack_size)
{
	pthread_attr_t attributes;
	pthread_t thread;
	sigset_t every_signal;

	sigfillset(&every_signal);
	pthread_attr_init(&attributes);
	pthread_attr_setdetachstate(&attributes, PTHREAD_CREATE_DETACHED);
	pthread_attr_setsigmask_np(&attributes, &every_signal);
	if (stack_size)
		pthread_attr_setstacksize(&attributes, stack_size);

	int result = -pthread_create(&thread, &attributes, run, argument);

	pthread_attr_destroy(&attributes);
	return result;
}

/* At a limit on threads, as in a container, waiting is better than passing for a failed device. */
void workers_start(struct workers *workers, struct io *io)
{
	pthread_mutex_lock(&workers->lock);
	if (workers->spare <= 0 &&
	    !thread_start_detached(thread_main, workers, THREAD_STACK_SIZE)) {
		workers->threads++;
		workers->spare++;
	}
	if (workers->threads) {
		workers->spare--;
		STAILQ_INSERT_TAIL(&workers->waiting, io, link);
		pthread_cond_signal(&workers->wanted);
	} else {
		hand_back(workers, io, -ENOMEM);
	}
	pthread_mutex_unlock(&workers->lock);
}

void workers_reap(struct workers *workers)
{
	struct io_list finished = STAILQ_HEAD_INITIALIZER(finished);
	eventfd_t count;
	struct io *io;

	eventfd_read(workers->descriptor, &count);
	pthread_mutex_lock(&workers->lock);
	STAILQ_CONCAT(&finished, &workers->finished);
	pthread_mutex_unlock(&workers->lock);
	while ((io = STAILQ_FIRST(&finished))) {
		STAILQ_REMOVE_HEAD(&finished, link);
		file_complete(io, io->result);
	}
}
