#include "backing/core/core.h"
#include "common/macros.h"

#define DAY_NS (86400.0 * NS_PER_SECOND)
#define SAVED_SHARE 0.125
/* Left for the journal, which still records cleaning, and for requests under way. */
#define LAST_RESERVE 0.125

void wear_update(struct cache *cache)
{
	struct wear *wear = &cache->wear;
	double limit = (double)cache->superblock.settings.policy.ssd_writes_per_day;
	uint64_t written = cache->ssd.stats.write.bytes;
	double income = limit * (1 - SAVED_SHARE) * (double)(cache->now_ns - wear->at_ns) / DAY_NS;
	double spending = (double)(written - MIN(written, wear->written));

	wear->spent = limit > 0 ? MAX(wear->spent - income, 0) + spending : 0;
	wear->written = written;
	wear->at_ns = cache->now_ns;

	double left = limit > 0 ? 1 - wear->spent / (limit * SAVED_SHARE) : 1;

	wear->exhausted = left <= LAST_RESERVE;
	policy_set_thrift(cache->policy, left > 0.5    ? THRIFT_NONE
					 : left > 0.25 ? THRIFT_NO_GUESSES
						       : THRIFT_PROVEN_ONLY);
}
