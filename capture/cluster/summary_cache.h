/*
 * The summaries that an index node holds for one interval and level, in a nameless file.
 *
 * A summary is kept only if it continues a chain that the cache already has from its start. So
 * finding a run's digest proves that the whole run is here, whatever was lost or sent twice.
 */
#pragma once

#include "capture/cluster/message.h"
#include "capture/expression/expression.h"

struct summary_cache;

/* `directory` is borrowed. NULL when out of memory. */
struct summary_cache *summary_cache_create(enum index_level level, const char *directory);
void summary_cache_destroy(struct summary_cache *cache);

/* Takes a message of the cache's level. Returns 1 if it was kept, 0 if not, or the file's error. */
int summary_cache_add(struct summary_cache *cache, const void *bytes, size_t length);
uint64_t summary_cache_size(const struct summary_cache *cache);
bool summary_cache_has(const struct summary_cache *cache, uint64_t digest);

/* Whether a run may have a match between two inclusive times. */
enum run_verdict summary_cache_test(struct summary_cache *cache, uint64_t digest,
				    const struct expression *expression, int64_t first,
				    int64_t last);

/*
 * One summary for everything in the cache, and the digests of the runs that it covers. It goes
 * without a signature if that is too full to rule anything out.
 */
int summary_cache_merge(struct summary_cache *cache, struct array *digests, struct array *summary);
