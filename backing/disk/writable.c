#include "backing/disk/writable.h"

#include <inttypes.h>
#include <sys/param.h>

#include "backing/core/core.h"

/* Less than it takes to run a command, and long enough to cost a busy LUN nothing. */
#define ANSWER_HOLDS_NS (NS_PER_MS / 2)

static void ask_kernel(struct volume *volume)
{
	struct writable *writable = &volume->writable;
	struct device_limits limits = { .size = volume->size };

	volume->disk.queue->operations->limits(&volume->disk, &limits);

	if (limits.nameless && writable->had_name && !writable->deleted) {
		writable->deleted = true;
		cache_log(
			volume->cache,
			"%s was deleted or replaced while it was served; writes to its LUN are refused, and its dirty data stays in the cache",
			volume_path(volume));
	}
	if (limits.taken && !writable->taken) {
		writable->taken = true;
		cache_log(
			volume->cache,
			"this server has lost the lock on %s; nothing is served from it, so delete its LUN",
			volume_path(volume));
	}
	writable->had_name |= !limits.nameless;

	/* Some refusals show only in a write. The cleaner's next try tells when they are over. */
	bool read_only = limits.read_only || (volume->disk.refuses_writes && volume->blocks.dirty);
	uint64_t missing = volume->size - MIN(limits.size, volume->size);

	if (read_only != writable->read_only)
		cache_log(volume->cache, "%s %s", volume_path(volume),
			  read_only ? "is read-only; writes to its LUN are refused"
				    : "takes writes again");
	if (missing > writable->missing)
		cache_log(volume->cache,
			  "%s has shrunk from %" PRIu64 " to %" PRIu64
			  " bytes; writes beyond that are refused until its size is restored",
			  volume_path(volume), volume->size, limits.size);
	writable->read_only = read_only;
	writable->missing = missing;
}

int writable_check(struct volume *volume, uint64_t end)
{
	struct writable *writable = &volume->writable;
	struct io_queue *queue = volume->cache->queue;

	if (volume->read_only)
		return -EROFS;
	if (!queue->operations->limits || !device_is_open(&volume->disk))
		return 0;

	uint64_t now_ns = queue->operations->now(queue);

	if (now_ns >= writable->until_ns) {
		ask_kernel(volume);
		writable->until_ns = now_ns + ANSWER_HOLDS_NS;
	}
	if (writable->read_only || writable->deleted)
		return -EROFS;
	return end + writable->missing > volume->size ? -ENOSPC : 0;
}

void writable_tick(struct volume *volume)
{
	writable_check(volume, 0);
}

bool volume_is_fenced(const struct volume *volume)
{
	return cache_is_fenced(volume->cache) || volume->writable.taken;
}

bool volume_is_read_only(struct volume *volume)
{
	return writable_check(volume, 0) == -EROFS;
}
