/* The flows that a test has been found to hold for, each a tuple and the time that it lasted. */
#pragma once

#include "capture/index/tuples.h"

#define FLOW_SET_MAX_SPANS 500000U

struct flow_span {
	int64_t first, last; /* inclusive */
	uint32_t entry;	     /* of a list, that the flow carries */
	uint32_t earlier;    /* the tuple's span before this one, plus one */
};

struct flow_set_row {
	struct flow_tuple tuple;
	uint32_t latest; /* its span, plus one */
};

struct flow_set {
	struct table rows;
	struct array spans;
	int64_t first, last; /* of all that have ended */
};

struct flow_set *flow_set_create(void);
void flow_set_destroy(struct flow_set *set);

/* Adds the tuple's current flow, which covers all time until it is ended. -E2BIG if it is full. */
int flow_set_begin(struct flow_set *set, const struct flow_tuple *tuple, uint32_t entry);
/* Does nothing unless the tuple has a flow that was begun. */
void flow_set_end(struct flow_set *set, const struct flow_tuple *tuple, int64_t first,
		  int64_t last);

/* For a set whose flows are never ended: it then stands for its tuples at any time. */
void flow_set_cover_all_time(struct flow_set *set);

/* The spans that a packet is in: pass NULL for the first, and then the last result. */
const struct flow_span *flow_set_find(const struct flow_set *set, const struct packet *packet,
				      const struct packet_fields *fields,
				      const struct flow_span *after);
