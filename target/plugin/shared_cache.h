/*
 * The caches that this tgtd has open, each shared by its LUNs and driven from the event loop.
 * Opening and closing take time, so they run on a thread.
 */
#pragma once

#include <pthread.h>

#include "target/admin/host.h"
#include "target/admin/socket.h"
#include "target/plugin/loop.h"
#include "target/plugin/reply.h"

enum shared_cache_state {
	SHARED_CACHE_LOADING,
	SHARED_CACHE_OPEN,
	SHARED_CACHE_CLOSING,
	SHARED_CACHE_CLOSED, /* or never opened: see `error` */
};

/* Somebody who waits for the cache, and looks after each of its polls. */
struct watcher {
	struct list_head link;
	void (*look)(struct watcher *watcher);
};

struct shared_cache {
	struct list_head link;
	char *path;
	char key[CONTROL_KEY_SIZE];
	unsigned int references;
	enum shared_cache_state state;
	struct error error;
	struct error absence; /* why this only stands in for the SSD; else empty */

	struct admin_host host; /* host.cache is the engine, while open */
	struct control_server *control;
	struct list_head luns, refusals, watchers, tracers;
	struct shared_cache *successor; /* during `dssadm replace` */
	bool handing_over;
	struct deferred polling;
	struct reply_hold reply; /* tgtadm waits for the cache to close */

	pthread_t worker;
	int worker_done; /* an eventfd */
	unsigned int lock_wait_ms;
	struct cache *worker_cache;
	int worker_result;
};

/* Finds the cache, or starts to open it. */
struct shared_cache *shared_cache_acquire(const char *path, struct error *error);
/* The same for what stands in for a cache that cannot be opened: see backing/stand_in.h. */
struct shared_cache *shared_cache_acquire_stand_in(const char *path, const struct error *absence,
						   struct error *error);
/* The next cache that is open, starting from NULL. */
struct shared_cache *shared_cache_next(struct shared_cache *shared);

static inline bool shared_cache_stands_in(const struct shared_cache *shared)
{
	return *shared->absence.message;
}

struct shared_cache *shared_cache_hold(struct shared_cache *shared);
/* The last reference closes the cache. Its memory lasts until the end of this pass of the loop. */
void shared_cache_release(struct shared_cache *shared);

/* Has the cache polled, and its watchers look, at the end of this pass of the loop. */
void shared_cache_wake(struct shared_cache *shared);
void watcher_init(struct watcher *watcher, void (*look)(struct watcher *watcher));
/* Also wakes the cache. Does nothing more if the watcher is watching already. */
void watcher_start(struct watcher *watcher, struct shared_cache *shared);
void watcher_stop(struct watcher *watcher);

/* Blocks: drives the cache until `settled` holds or the deadline. The work then goes on by itself.
 */
void shared_cache_settle(struct shared_cache *shared, uint64_t deadline_ns,
			 bool (*settled)(void *context), void *context);
/* Before tgtd exits. */
void shared_cache_finish_closing(void);
