#include "backing/block/discard.h"

#include <string.h>

#include "backing/core/core.h"

/* Between searches, so that slots which are about to be used again are left alone. */
#define SEARCH_INTERVAL_NS NS_PER_SECOND
#define RETRY_NS (60 * NS_PER_SECOND)
#define REST_FACTOR 100

static uint64_t count_transfers(const struct cache *cache)
{
	return cache->ssd.stats.read.requests + cache->ssd.stats.write.requests;
}

static bool is_wanted(const struct cache *cache)
{
	enum discard_mode mode = cache->superblock.settings.discard;

	/* A copy to a new member would wait for the discard, and writes for the copy. */
	if (cache->options.read_only || cache->closing || cache->failed || cache->member_change)
		return false;
	return mode != DISCARD_MODE_OFF && !cache->reservation.lacking &&
	       mirror_takes_discards(&cache->mirror) &&
	       (mode == DISCARD_MODE_ON || !mirror_has_file(&cache->mirror));
}

static bool is_time(const struct cache *cache)
{
	const struct discarder *discarder = &cache->discarder;

	return !cache->ssd.stats.in_flight && cache->now_ns >= discarder->next_ns &&
	       (count_transfers(cache) == discarder->transfers ||
		cache->now_ns >= discarder->next_if_used_ns);
}

/* Nothing depends on a discard, so one that fails is no failure of the SSD. */
static void note_failure(struct cache *cache, int result)
{
	struct discarder *discarder = &cache->discarder;

	discarder->next_ns = cache->now_ns + RETRY_NS;
	if (result == -ENOSPC && mirror_has_file(&cache->mirror))
		reservation_lose(cache, result);
	if (!discarder->has_complained && !cache->failed)
		cache_log(cache, "cannot discard free space: %s; the cache works without that",
			  result == -EAGAIN ? "the file system is nearly full" : strerror(-result));
	discarder->has_complained = true;
}

static void discarded(struct io *io, int result)
{
	struct cache *cache = io->context;
	struct discarder *discarder = &cache->discarder;
	uint64_t now_ns = cache->queue->operations->now(cache->queue);

	discarder->busy = false;
	discarder->next_if_used_ns = now_ns + REST_FACTOR * (now_ns - io->started_ns);
	slots_release(&cache->slots, !result);
	if (result)
		note_failure(cache, result);
	else
		cache->stats.discarded_blocks += io->length / CACHE_BLOCK_SIZE;
	/* An idle SSD gets the next at once. */
	discard_tick(cache);
}

void discard_tick(struct cache *cache)
{
	struct discarder *discarder = &cache->discarder;
	struct runs *runs = &cache->slots.runs;

	if (discarder->busy || !runs->undiscarded || !is_time(cache) || !is_wanted(cache))
		return;

	struct slot_range range = runs_find(runs);

	if (runs_search_has_ended(runs))
		discarder->next_ns = cache->now_ns + SEARCH_INTERVAL_NS;
	if (!range.count)
		return;
	slots_hold(&cache->slots, range);
	discarder->busy = true;
	discarder->transfers = count_transfers(cache);
	discarder->io = (struct io){
		.device = &cache->ssd,
		.operation = IO_DISCARD,
		.offset = geometry_slot_offset(&cache->superblock.geometry, range.first),
		.length = (uint64_t)range.count * CACHE_BLOCK_SIZE,
		.done = discarded,
		.context = cache,
	};
	io_start(&discarder->io);
}
