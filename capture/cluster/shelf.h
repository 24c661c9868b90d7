/*
 * The summaries that an index node holds for one interval and level, in a nameless file.
 *
 * A summary is kept only if it continues a chain that the shelf already has from its start. So
 * finding a run's digest proves that the whole run is here, whatever was lost or sent twice.
 */
#pragma once

#include "capture/cluster/message.h"
#include "capture/query/expression.h"

struct shelf;

/* `directory` is borrowed. NULL when out of memory. */
struct shelf *shelf_create(enum index_level level, const char *directory);
void shelf_destroy(struct shelf *shelf);

/* Takes a message of the shelf's level. Returns 1 if it was kept, 0 if not, or the file's error. */
int shelf_add(struct shelf *shelf, const void *bytes, size_t length);
uint64_t shelf_size(const struct shelf *shelf);
bool shelf_has(const struct shelf *shelf, uint64_t digest);

/* Whether a run may have a match between two inclusive times. */
enum ruling shelf_judge(struct shelf *shelf, uint64_t digest, const struct expression *expression,
			int64_t first, int64_t last);

/*
 * One summary for everything on the shelf, and the digests of the runs that it covers. It goes
 * without a signature if that is too full to rule anything out.
 */
int shelf_merge(struct shelf *shelf, struct array *digests, struct array *summary);
