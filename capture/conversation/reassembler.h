/*
 * From packets to what the two ends of one flow said: TCP's byte streams, or any other protocol's
 * datagrams, each as a piece. Packets of other flows are ignored. It does no I/O, and its memory is
 * that of its TCP window and of the fragments that wait.
 */
#pragma once

#include "capture/conversation/piece.h"
#include "capture/packet/tuple.h"

#define REASSEMBLER_WINDOW (32U << 20)

struct flow_identity {
	struct community_id id;
	struct address source; /* the sender of pieces numbered 0 */
	uint16_t source_port;
	int64_t first, last; /* of its packets; a datagram has the time of its first fragment */
};

struct reassembler;

/* NULL if out of memory. */
struct reassembler *reassembler_create(const struct flow_identity *flow,
				       const struct piece_reader *reader, size_t window);
void reassembler_destroy(struct reassembler *reassembler);

/* These return -ENOMEM, or what the reader did. After either, it can only be destroyed. */
int reassembler_add(struct reassembler *reassembler, const struct packet *packet);
int reassembler_finish(struct reassembler *reassembler);
