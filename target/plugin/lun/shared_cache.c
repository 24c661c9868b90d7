#include "target/plugin/lun/shared_cache.h"

#include <poll.h>
#include <signal.h>
#include <sys/eventfd.h>

#include "backing/io/file.h"
#include "backing/stand_in.h"
#include "common/clock.h"

/* A killed tgtd keeps its lock until its last I/O has landed. */
#define LOCK_WAIT_MS 10000

static LIST_HEAD(caches);
static const struct cache_service *service;

void shared_cache_set_service(const struct cache_service *each)
{
	service = each;
}

static void log_message(void *context, const char *message)
{
	(void)context;
	plugin_log("%s", message);
}

static void *work(void *context)
{
	struct shared_cache *shared = context;
	struct cache_open_options options = { .lock_wait_ms = shared->lock_wait_ms,
					      .mirror_path = shared->mirror_path,
					      .log = log_message };

	if (shared->worker_cache)
		shared->worker_result = cache_close(shared->worker_cache);
	else if (shared_cache_stands_in(shared))
		shared->worker_result = stand_in_open(shared->path, &options, &shared->worker_cache,
						      &shared->error);
	else
		shared->worker_result =
			cache_open(shared->path, &options, &shared->worker_cache, &shared->error);
	eventfd_write(shared->worker_done, 1);
	return NULL;
}

static int start_worker(struct shared_cache *shared)
{
	sigset_t all, before;
	int result;

	sigfillset(&all);
	pthread_sigmask(SIG_SETMASK, &all, &before);
	result = pthread_create(&shared->worker, NULL, work, shared);
	pthread_sigmask(SIG_SETMASK, &before, NULL);
	return -result;
}

static void descriptor_ready(int descriptor, int events, void *shared)
{
	(void)descriptor;
	(void)events;
	shared_cache_wake(shared);
}

static void finish_closing(struct shared_cache *shared)
{
	shared->state = SHARED_CACHE_CLOSED;
	if (shared->worker_result)
		plugin_log("%s did not close cleanly: %s; it recovers when it is next opened",
			   shared->path, strerror(-shared->worker_result));
}

static void start_closing(struct shared_cache *shared)
{
	if (shared->server)
		service->stop(shared->server);
	shared->server = NULL;
	tgt_event_del(cache_descriptor(shared->cache));
	cache_recall_loans(shared->cache);
	shared->cache = NULL;
	shared->state = SHARED_CACHE_CLOSING;
	if (start_worker(shared)) {
		shared->worker_result = cache_close(shared->worker_cache);
		finish_closing(shared);
	}
}

static void finish_loading(struct shared_cache *shared)
{
	shared->state = SHARED_CACHE_CLOSED;
	if (shared->worker_result)
		return;
	shared->state = SHARED_CACHE_OPEN;
	shared->cache = shared->worker_cache;
	if (tgt_event_add(cache_descriptor(shared->cache), EPOLLIN, descriptor_ready, shared))
		error_set(&shared->error, 0, "%s: tgtd cannot watch the cache", shared->path);
	else
		shared->server = service->start(shared, &shared->error);
	if (!shared->server)
		start_closing(shared);
}

static void collect_worker(struct shared_cache *shared)
{
	eventfd_t count;

	if (eventfd_read(shared->worker_done, &count))
		return;
	pthread_join(shared->worker, NULL);
	if (shared->state == SHARED_CACHE_LOADING)
		finish_loading(shared);
	else
		finish_closing(shared);
}

/* A watcher may stop or start any watcher, so each is taken from the head of a private list. */
static void call_watchers(struct shared_cache *shared)
{
	LIST_HEAD(remaining);

	list_splice_init(&shared->watchers, &remaining);
	while (!list_empty(&remaining)) {
		struct deferred *watcher = list_first_entry(&remaining, struct deferred, link);

		list_del(&watcher->link);
		list_add_tail(&watcher->link, &shared->watchers);
		watcher->run(watcher);
	}
}

/* A LUN or dssadm may name any member that is in service, and no former one. */
static void follow_members(struct shared_cache *shared)
{
	struct control_keys keys = { 0 };
	struct cache_stats stats;

	if (cache_members_generation(shared->cache) == shared->keyed_generation)
		return;
	shared->keyed_generation = cache_members_generation(shared->cache);
	cache_get_stats(shared->cache, &stats);
	for (unsigned int i = 0; i < stats.mirror.member_count; i++)
		if (stats.mirror.members[i].health <= HEALTH_REBUILDING)
			control_add_key(&keys, stats.mirror.members[i].path);
	if (!keys.count)
		return;
	shared->keys = keys;
	service->keys_changed(shared->server);
}

static void advance(struct shared_cache *shared)
{
	if (shared->state == SHARED_CACHE_LOADING || shared->state == SHARED_CACHE_CLOSING)
		collect_worker(shared);
	if (shared->state == SHARED_CACHE_OPEN) {
		cache_poll(shared->cache);
		follow_members(shared);
	}
	call_watchers(shared);
	if (!shared->references && shared->state == SHARED_CACHE_OPEN)
		start_closing(shared);
	if (shared->references || shared->state == SHARED_CACHE_CLOSED)
		reply_release(&shared->reply);
}

static void destroy(struct shared_cache *shared)
{
	deferred_cancel(&shared->polling);
	list_del(&shared->link);
	if (shared->worker_done >= 0) {
		tgt_event_del(shared->worker_done);
		close(shared->worker_done);
	}
	free(shared->path);
	free(shared->mirror_path);
	free(shared);
}

static void run_polling(struct deferred *polling)
{
	struct shared_cache *shared = container_of(polling, struct shared_cache, polling);

	advance(shared);
	if (!shared->references && shared->state == SHARED_CACHE_CLOSED)
		destroy(shared);
}

static struct shared_cache *create(const char *path, const char *mirror_path,
				   const struct control_keys *keys, bool closing_here,
				   const struct error *open_error, struct error *error)
{
	struct shared_cache *shared = calloc(1, sizeof(*shared));

	if (!shared) {
		error_set(error, 0, "out of memory");
		return NULL;
	}
	list_add_tail(&shared->link, &caches);
	INIT_LIST_HEAD(&shared->luns);
	INIT_LIST_HEAD(&shared->refusals);
	INIT_LIST_HEAD(&shared->watchers);
	INIT_LIST_HEAD(&shared->tracers);
	deferred_init(&shared->polling, run_polling);
	shared->keys = *keys;
	shared->references = 1;
	if (open_error)
		shared->open_error = *open_error;
	/* The lock is worth waiting for if its holder may be ending: we, or a tgtd before a
	 * restart. */
	if (!control_is_served(path) && (closing_here || !loop_is_serving()))
		shared->lock_wait_ms = LOCK_WAIT_MS;
	shared->mirror_path = mirror_path ? strdup(mirror_path) : NULL;
	shared->path = file_absolute_path(path);
	shared->worker_done = eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC);
	if (shared->path && shared->worker_done >= 0 &&
	    !tgt_event_add(shared->worker_done, EPOLLIN, descriptor_ready, shared) &&
	    !start_worker(shared))
		return shared;
	error_set(error, 0, "cannot open %s: tgtd is out of memory, descriptors or threads", path);
	destroy(shared);
	return NULL;
}

static bool has_any_key(const struct shared_cache *shared, const struct control_keys *keys)
{
	for (unsigned int i = 0; i < keys->count; i++)
		if (control_has_key(&shared->keys, keys->keys[i]))
			return true;
	return false;
}

static struct shared_cache *acquire(const char *path, const char *mirror_path,
				    const struct control_keys *keys, const struct error *open_error,
				    struct error *error)
{
	struct shared_cache *shared;
	bool closing_here = false;

	list_for_each_entry(shared, &caches, link)
	{
		if (!has_any_key(shared, keys))
			continue;
		if (shared->state == SHARED_CACHE_LOADING || shared->state == SHARED_CACHE_OPEN)
			return shared_cache_hold(shared);
		closing_here |= shared->state == SHARED_CACHE_CLOSING;
	}
	return create(path, mirror_path, keys, closing_here, open_error, error);
}

struct shared_cache *shared_cache_acquire(const char *path, const char *mirror_path,
					  struct error *error)
{
	struct control_keys keys = { 0 };

	control_find_keys(path, &keys, error);
	if (mirror_path && !keys.count)
		control_add_key(&keys, mirror_path);
	return keys.count ? acquire(path, mirror_path, &keys, NULL, error) : NULL;
}

struct shared_cache *shared_cache_acquire_stand_in(const char *path, const struct error *open_error,
						   struct error *error)
{
	struct control_keys keys = { .count = 1 };

	control_stand_in_key(path, keys.keys[0]);

	struct shared_cache *shared = acquire(path, NULL, &keys, open_error, error);

	/* The worker reads it. */
	if (shared && shared->state == SHARED_CACHE_OPEN)
		shared->open_error = *open_error;
	return shared;
}

struct shared_cache *shared_cache_next(struct shared_cache *shared)
{
	for (struct list_head *link = shared ? shared->link.next : caches.next; link != &caches;
	     link = link->next) {
		shared = container_of(link, struct shared_cache, link);
		if (shared->state == SHARED_CACHE_OPEN)
			return shared;
	}
	return NULL;
}

struct shared_cache *shared_cache_hold(struct shared_cache *shared)
{
	shared->references++;
	return shared;
}

void shared_cache_release(struct shared_cache *shared)
{
	shared->references--;
	shared_cache_wake(shared);
}

void shared_cache_drop(struct shared_cache **reference)
{
	if (*reference)
		shared_cache_release(*reference);
	*reference = NULL;
}

void shared_cache_watch(struct shared_cache *shared, struct deferred *watcher)
{
	if (list_empty(&watcher->link))
		list_add_tail(&watcher->link, &shared->watchers);
	shared_cache_wake(shared);
}

void shared_cache_wait(struct shared_cache *shared, uint64_t timeout_ns)
{
	struct pollfd event = { .fd = shared->worker_done, .events = POLLIN };

	if (shared->state == SHARED_CACHE_OPEN)
		event.fd = cache_descriptor(shared->cache);
	if (!deferred_is_queued(&shared->polling))
		poll(&event, 1, (int)(timeout_ns / NS_PER_MS) + 1);
	deferred_cancel(&shared->polling);
	advance(shared);
}

void shared_cache_finish_closing(void)
{
	struct shared_cache *shared;

	list_for_each_entry(shared, &caches, link) if (shared->state == SHARED_CACHE_CLOSING)
		pthread_join(shared->worker, NULL);
}
