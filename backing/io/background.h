/* A call on another thread, for code that blocks and has something else to do meanwhile. */
#pragma once

#include <pthread.h>
#include <stdbool.h>

/* All zeros is one that has no call. */
struct background {
	pthread_t thread;
	bool running;
};

static inline void background_wait(struct background *background)
{
	if (background->running)
		pthread_join(background->thread, NULL);
	background->running = false;
}

/* Needs the last call waited for. False if there is no thread to be had. */
static inline bool background_start(struct background *background, void *(*call)(void *context),
				    void *context)
{
	background->running = !pthread_create(&background->thread, NULL, call, context);
	return background->running;
}
