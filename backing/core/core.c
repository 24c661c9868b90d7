#include "backing/core/core.h"

#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>

void cache_log(const struct cache *cache, const char *format, ...)
{
	char message[1024];
	int start = snprintf(message, sizeof(message), "%.256s: ", cache->path);
	va_list arguments;

	if (!cache->options.log)
		return;
	va_start(arguments, format);
	vsnprintf(message + start, sizeof(message) - start, format, arguments);
	va_end(arguments);
	cache->options.log(cache->options.log_context, message);
}

void volume_set_state(struct volume *volume, enum volume_state state)
{
	INVARIANT(9, state != VOLUME_CACHED || !volume->cache->failed);
	volume->state = state;
}

void cache_fail_quietly(struct cache *cache, int error)
{
	cache->failed = true;
	cache->failed_ns = cache->now_ns;
	journal_fail(&cache->journal, error);
}

void cache_fail(struct cache *cache, int error)
{
	struct volume *volume;

	if (cache->failed)
		return;
	cache_fail_quietly(cache, error);
	cache_wake(cache);
	if (!cache->lease.lost)
		cache_log(cache, "the SSD has failed: %s; see 'dssadm stats' for each LUN's state",
			  strerror(-error));
	TAILQ_FOREACH(volume, &cache->open_volumes, open_link) {
		if (volume->state != VOLUME_CACHED)
			continue;
		volume_set_state(volume, VOLUME_FROZEN);

		if (volume->blocks.dirty && !cache_is_fenced(cache))
			cache_log(cache,
				  "%s takes no writes until its %" PRIu64
				  " dirty blocks are rescued",
				  volume_path(volume), volume->blocks.dirty);
	}
}

struct volume *volume_by_field(struct cache *cache, enum disk_record_type type, const char *value)
{
	for (int number = 0; number < CACHE_MAX_VOLUMES; number++) {
		struct volume *volume = cache->volumes[number];

		if (volume && !strcmp(blob_text(&volume->record->fields[type]), value))
			return volume;
	}
	return NULL;
}
