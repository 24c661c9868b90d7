#include <time.h>

#include "backing/core/core.h"
#include "common/macros.h"

#define DAY_SECONDS 86400
#define SAVED_SHARE 0.125
/* Left for the journal, which still records cleaning, and for requests under way. */
#define LAST_RESERVE 0.125
/* A crash forgets at most this share of the savings. Storing the count is itself a write. */
#define UNSAVED_SHARE (1.0 / 16)
#define FEWEST_UNSAVED_BYTES (256 << 10)

/* Savings grow while the cache is closed too. A clock that was set back earns nothing. */
static double seconds_since_update(struct cache *cache)
{
	struct wear *wear = &cache->wear;
	const struct disk_wear *stored = &cache->superblock.wear;

	if (wear->resumed)
		return (double)(cache->now_ns - wear->at_ns) / NS_PER_SECOND;

	uint64_t now = time(NULL);

	wear->resumed = true;
	wear->spent = (double)stored->spent;
	return (double)(now - MIN(now, stored->at));
}

static void store(struct cache *cache, double limit)
{
	struct wear *wear = &cache->wear;

	cache->superblock.wear = (struct disk_wear){ (uint64_t)MIN(wear->spent, 0x1p63),
						     wear->spent > 0 ? time(NULL) : 0 };
	if (wear->spent <= 0 || cache->failed || cache->closing || cache->options.read_only ||
	    (double)wear->unsaved < MAX(limit * SAVED_SHARE * UNSAVED_SHARE, FEWEST_UNSAVED_BYTES))
		return;
	wear->unsaved = 0;
	superblock_writer_request(cache);
}

void wear_update(struct cache *cache)
{
	struct wear *wear = &cache->wear;
	double limit = (double)cache->superblock.settings.policy.ssd_writes_per_day;
	uint64_t written = cache->ssd.stats.write.bytes;
	double income = limit * (1 - SAVED_SHARE) * seconds_since_update(cache) / DAY_SECONDS;
	uint64_t spending = written - MIN(written, wear->written);

	wear->spent = limit > 0 ? MAX(wear->spent - income, 0) + (double)spending : 0;
	wear->unsaved += spending;
	wear->written = written;
	wear->at_ns = cache->now_ns;
	store(cache, limit);

	double left = limit > 0 ? 1 - wear->spent / (limit * SAVED_SHARE) : 1;

	wear->exhausted = left <= LAST_RESERVE;
	policy_set_thrift(cache->policy, left > 0.5    ? THRIFT_NONE
					 : left > 0.25 ? THRIFT_NO_GUESSES
						       : THRIFT_PROVEN_ONLY);
}
