/* Hash tables (capture/index/table.h) whose rows start with a flow's tuple. */
#pragma once

#include "capture/index/table.h"
#include "capture/packet/tuple.h"

static inline uint64_t tuple_hash(const struct table *table, const struct flow_tuple *tuple)
{
	uint64_t secret = table->secret;
	uint64_t rest;

	memcpy(&rest, (const char *)tuple + sizeof(tuple->ends), sizeof(rest));
	return table_mix(
		table_fold(table_fold(secret, tuple->ends[0].words[0], tuple->ends[0].words[1]) +
				   secret,
			   tuple->ends[1].words[0], tuple->ends[1].words[1]),
		rest);
}

/* Room must be reserved. */
static inline void *tuple_row(struct table *table, const struct flow_tuple *tuple, size_t row_size)
{
	return table_row(table, tuple_hash(table, tuple), tuple, sizeof(*tuple), row_size);
}

static inline void *tuple_find(const struct table *table, const struct flow_tuple *tuple)
{
	return table_find(table, tuple_hash(table, tuple), tuple, sizeof(*tuple));
}
