/*
 * Threads that run blocking I/O for a queue. A request never waits for another: each finds an idle
 * thread or gets a new one, so a hung device holds up only its own. Idle threads end by themselves.
 */
#pragma once

#include <pthread.h>

#include "backing/io/io.h"

struct workers {
	int descriptor; /* readable when workers_reap() has work, or after workers_wake() */
	pthread_mutex_t lock;
	pthread_cond_t wanted, ended;
	struct io_list waiting, finished;
	unsigned int threads;
	int spare; /* idle threads, less the requests that wait for one */
	bool stopping;
};

int workers_init(struct workers *workers);
/* Blocks until every thread has ended. */
void workers_destroy(struct workers *workers);
void workers_start(struct workers *workers, struct io *io);
/* For a request that has ended on a thread of somebody else's. */
void workers_finish(struct workers *workers, struct io *io, int result);
/* Calls io_complete() for whatever has finished. */
void workers_reap(struct workers *workers);
void workers_wake(struct workers *workers);

/* With every signal blocked. A `stack_size` of 0 is the default. */
int thread_start_detached(void *(*run)(void *argument), void *argument, size_t stack_size);
