/* Adds up monitors' answers, given as a JSON array. The results have no "report" yet. */
#pragma once

#include "capture/query/archive.h"

#define COMBINE_DEFAULT_ROWS 10

json_t *combine_counts(const json_t *answers);

/*
 * The first `limit` rows of each ranking, from answers of up to `asked` rows. The result is exact
 * only if what the monitors left out cannot change it.
 */
json_t *combine_tops(const json_t *answers, bool by_packets, size_t limit, size_t asked);

/* The first flows of the monitors' pages, as far as none of them has left one out. */
json_t *combine_flows(const json_t *answers, enum flow_order order, size_t limit);

/* The times that the timelines span, as from <= time < to. True if their buckets are the same. */
bool combine_timeline_span(const json_t *answers, int64_t *from, int64_t *to);
/* NULL unless the buckets are the same. */
json_t *combine_timelines(const json_t *answers);
