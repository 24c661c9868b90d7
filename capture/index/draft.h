/*
 * A segment in the making. Each packet costs one look-up of its flow; keys are hashed only when
 * the segment is sealed, once for each flow, however many packets and chunks it had.
 */
#pragma once

#include "capture/index/chunk.h"
#include "capture/index/table.h"
#include "capture/index/tree.h"
#include "capture/names/finder.h"

/* Packets in the low 16 bits, and their bytes above. A segment cannot overflow either. */
static inline uint64_t amount_of_packet(uint32_t length)
{
	return (uint64_t)length << 16 | 1;
}

static inline uint64_t amount_by(uint64_t amount, enum measure measure)
{
	return measure == BY_BYTES ? amount >> 16 : amount & UINT16_MAX;
}

enum flow_flag {
	FLOW_HAS_PORTS = 1 << 0,
	FLOW_ARP = 1 << 1,
	FLOW_LAYERED = 1 << 2, /* one of several layers of its packets */
};

/* Both directions of a conversation, in one cache line. */
struct flow {
	struct address ends[2]; /* the one with the higher port first */
	uint16_t ports[2];
	uint8_t protocol;
	uint8_t flags;
	uint16_t leaf; /* where its last packet was counted, plus one; not part of the key */
	struct member_set chunks;
	uint64_t amount; /* of the packets whose main layer it is */
};

/* One key of the signatures. What `value` holds depends on its kind. */
struct key_row {
	struct address value;
	uint64_t hash;
	struct member_set chunks;
	uint64_t amount;
};

/* ICMP's flows differ by type, which struct flow leaves out. */
struct icmp_flow {
	struct flow_tuple tuple;
	struct member_set chunks;
};

struct draft {
	struct chunk_row rows[MAX_MEMBERS];
	unsigned int chunk_count;
	struct totals totals;
	struct ranges ranges; /* without addresses and ports, until it is sealed */
	struct table flows;
	struct table tags; /* struct key_row */
	struct table leaves;
	uint32_t chunk_flows[MAX_MEMBERS];
	uint64_t secret;
	struct table icmp_flows;

	struct table names;	 /* struct key_row */
	struct table straddling; /* struct flow_tuple */
	bool out_of_memory;	 /* for those two */
	bool lacks_names;
	/* Outlives a clearing. Without it, only the names that one packet shows are indexed. */
	struct name_finder *finder;
	uint64_t earlier_chunks; /* that the finder has seen */
};

struct draft *draft_create(void);
/* Has it join split messages, or else do without names until it is cleared. */
int draft_want_names(struct draft *draft, bool wanted);
/* Call before sealing the last draft, so that queries look for the rest of unfinished messages. */
int draft_note_unfinished(struct draft *draft);
void draft_clear(struct draft *draft);
void draft_destroy(struct draft *draft);
bool draft_is_full(const struct draft *draft);

/* Fills in a row, but for its handle, from the packets themselves. Fails as chunk_open() does. */
int draft_describe_chunk(const void *bytes, size_t length, struct chunk_row *row);

/* `bytes` are ignored for a gap. After a failure the draft can only be cleared. */
int draft_add(struct draft *draft, const struct chunk_row *row, const void *bytes, size_t length);

/* Adds to the tree a leaf for each path in the draft. */
int draft_describe_paths(const struct draft *draft, struct tree *tree);
/* The same for the newest chunk alone. Call it after every chunk or after none. */
int draft_refer_to_chunk(struct draft *draft, uint32_t stream, struct chunk_reference reference,
			 struct tree *tree);

/* Private to the draft: adds the names of a packet in the newest chunk. */
void draft_note_names(struct draft *draft, const struct packet *packet,
		      const struct packet_fields *fields);
