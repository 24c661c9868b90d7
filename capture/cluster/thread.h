/* A thread that may not have been started. All zeros is one that was not. */
#pragma once

#include <pthread.h>

#include "capture/cluster/link.h"

struct thread {
	pthread_t handle;
	bool started;
	void (*run)(void *context);
	void *context;
};

static inline void *thread_main(void *argument)
{
	const struct thread *thread = argument;

	thread->run(thread->context);
	return NULL;
}

static inline int thread_start(struct thread *thread, void (*run)(void *context), void *context,
			       struct error *error)
{
	int failure;

	thread->run = run;
	thread->context = context;
	failure = pthread_create(&thread->handle, NULL, thread_main, thread);
	thread->started = !failure;
	return failure ? error_set(error, -failure, "cannot start a thread: %s", strerror(failure))
		       : 0;
}

static inline void thread_join(struct thread *thread)
{
	if (thread->started)
		pthread_join(thread->handle, NULL);
	thread->started = false;
}

/* The deadline is on link_clock_ms(). */
static inline void thread_wait_until(pthread_cond_t *condition, pthread_mutex_t *lock,
				     int64_t deadline_ms)
{
	struct timespec deadline = { deadline_ms / 1000, deadline_ms % 1000 * (long)NS_PER_MS };

	pthread_cond_clockwait(condition, lock, CLOCK_MONOTONIC, &deadline);
}
