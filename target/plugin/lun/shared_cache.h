/*
 * The caches that this tgtd has open, each shared by its LUNs and driven from the event loop.
 * Opening and closing take time, so they run on a thread. The functions named make each change.
 *
 *   create() -> LOADING -- finish_loading() --> OPEN -- start_closing() --> CLOSING
 *                  |                                                           | finish_closing()
 *                  '------ finish_loading(), if it failed ------> CLOSED <-----'
 */
#pragma once

#include <pthread.h>

#include "backing/cache.h"
#include "target/admin/socket.h"
#include "target/plugin/tgt/loop.h"
#include "target/plugin/tgt/reply.h"

enum shared_cache_state {
	SHARED_CACHE_LOADING,
	SHARED_CACHE_OPEN,
	SHARED_CACHE_CLOSING,
	SHARED_CACHE_CLOSED, /* or never opened: see `error` */
};

struct shared_cache {
	struct list_head link;
	char *path, *mirror_path;
	struct control_keys keys;
	uint64_t keyed_generation; /* of the mirror's members */
	unsigned int references;
	enum shared_cache_state state;
	struct error error;
	struct error open_error; /* why this only stands in for the SSD; else empty */

	struct cache *cache; /* the engine, while open */
	struct admin_server *server;
	struct list_head watchers;		  /* each runs after every poll */
	struct list_head luns, refusals, tracers; /* kept by lifecycle.c, refusal.c and trace.c */
	struct shared_cache *successor; /* during `dssadm replace`; kept by served_cache.c */
	struct deferred polling;
	struct reply_hold reply; /* tgtadm waits for the cache to close */

	pthread_t worker;
	int worker_done; /* an eventfd */
	unsigned int lock_wait_ms;
	struct cache *worker_cache;
	int worker_result;
};

/* What runs for as long as a cache is open. One whose service does not start is closed again. */
struct cache_service {
	struct admin_server *(*start)(struct shared_cache *shared, struct error *error);
	void (*keys_changed)(struct admin_server *server);
	void (*stop)(struct admin_server *server);
};

/* Once, before any cache is opened. */
void shared_cache_set_service(const struct cache_service *each);

/* Finds the cache, or starts to open it. `mirror_path` is another of its members, or NULL. */
struct shared_cache *shared_cache_acquire(const char *path, const char *mirror_path,
					  struct error *error);
/* The same for what stands in for a cache that cannot be opened: see backing/stand_in.h. */
struct shared_cache *shared_cache_acquire_stand_in(const char *path, const struct error *open_error,
						   struct error *error);
/* The next cache that is open, starting from NULL. */
struct shared_cache *shared_cache_next(struct shared_cache *shared);

static inline bool shared_cache_stands_in(const struct shared_cache *shared)
{
	return *shared->open_error.message;
}

struct shared_cache *shared_cache_hold(struct shared_cache *shared);
/* The last reference closes the cache. Its memory lasts until the end of this pass of the loop. */
void shared_cache_release(struct shared_cache *shared);
/* Releases the reference, unless it is NULL, and makes it NULL. */
void shared_cache_drop(struct shared_cache **reference);

/* Has the cache polled, and its watchers run, at the end of this pass of the loop. */
static inline void shared_cache_wake(struct shared_cache *shared)
{
	loop_defer(&shared->polling);
}

/* Wakes the cache, and runs `watcher` after each poll until it is cancelled. */
void shared_cache_watch(struct shared_cache *shared, struct deferred *watcher);
/* Blocks until the cache has something to do, or for `timeout_ns`, and then does it. */
void shared_cache_wait(struct shared_cache *shared, uint64_t timeout_ns);
/* Before tgtd exits. */
void shared_cache_finish_closing(void);
