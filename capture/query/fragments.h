/*
 * A stream's matching packets, with the other fragments of each datagram whose first fragment
 * matches. Only that one has the ports and inner layers, so the index leads to no others. They are
 * looked for in its chunk, and then by their two addresses in an ever longer time around it.
 *
 * Nothing comes twice, and the order is that of recording, except that a fragment which is in an
 * earlier chunk than its first may come after packets that followed it.
 */
#pragma once

#include "capture/query/index_scan.h"

struct fragment_scan;

/* Borrows the index scan. NULL if out of memory. */
struct fragment_scan *fragment_scan_create(struct query_context *query,
					   const struct stream_view *stream,
					   struct index_scan *chunks);
/* Returns 1 with a packet, valid until the next call, or 0 at the end. */
int fragment_scan_next(struct fragment_scan *scan, struct packet *packet, struct error *error);
void fragment_scan_destroy(struct fragment_scan *scan);

/* As index_scan_visit(), with the other fragments of the packets that are read. */
int fragment_scan_visit(struct query_context *query, const struct stream_view *stream,
			const struct packet_visitor *visitor, struct error *error);
