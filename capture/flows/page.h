/*
 * One page of a sorted listing of flows. It is offered all flows and keeps the first that come
 * after a position, so a listing of any length needs the memory of one page.
 */
#pragma once

#include <jansson.h>

#include "capture/flows/tracker.h"
#include "capture/index/array.h"

/* The earliest come first, or else the largest. */
enum flow_order {
	FLOWS_BY_START,
	FLOWS_BY_BYTES,
	FLOWS_BY_PACKETS,
	FLOWS_BY_DURATION,
};

/* The words for those, ending with NULL. */
extern const char *const flow_orders[];

/* A flow's place in an order. As text, positions sort the same way with strcmp(). */
struct flow_position {
	uint64_t words[3];
};

/* All zeros to start with, but for the first three. */
struct flow_page {
	enum flow_order order;
	size_t limit;
	struct flow_position after;

	uint64_t total; /* flows that were offered */
	bool has_more;	/* after this page */
	struct array rows;
	size_t names_size;
	struct flow_position last; /* that can still be on the page, if has_more */
};

bool flow_position_parse(const char *text, struct flow_position *position);

/* Takes the flow's names if it keeps the flow. */
int flow_page_offer(struct flow_page *page, struct tracked_flow *flow);
/* Sorts the page and returns its length, which is below the limit if names took much room. */
size_t flow_page_finish(struct flow_page *page);
const struct tracked_flow *flow_page_row(const struct flow_page *page, size_t row);
json_t *flow_page_position(const struct flow_page *page, size_t row);
void flow_page_free(struct flow_page *page);
