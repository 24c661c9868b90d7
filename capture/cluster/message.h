/*
 * What monitors and clients send each other, and what JetStream stores. doc/cluster.md explains it.
 *
 * A message is a header, a fixed part that its kind decides, a list of equal items and a tail of
 * bytes. All of it is little-endian. Decoding checks every length and borrows the bytes.
 */
#pragma once

#include <assert.h>

#include "capture/index/array.h"
#include "capture/packet/packet.h"
#include "capture/streamfs/streamfs.h"
#include "common/clock.h"
#include "common/cursor.h"

static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "these structures are sent as they are");

#define MESSAGE_MAGIC 0x4c435948 /* "HYCL" */
#define MESSAGE_VERSION 1

/* The time for which one monitor is its group's index node. */
#define INTERVAL_NS ((int64_t)(600 * NS_PER_SECOND))

enum message_kind {
	MESSAGE_HEARTBEAT =
		1, /* struct heartbeat; items: the newest struct summary_run of each stream */
	MESSAGE_MANIFEST, /* items: every older struct summary_run */
	MESSAGE_SUMMARY,  /* struct chain_link; tail: a summary */
	MESSAGE_GROUP,	  /* items: the digests of the runs that it covers; tail: a summary */
	MESSAGE_LOOKUP,	  /* struct lookup; items: struct run_name; tail: an expression */
	MESSAGE_VERDICTS, /* items: a byte of enum run_verdict for each run of the lookup */
	MESSAGE_QUESTION, /* struct question; tail: the archive's question, in JSON */
	MESSAGE_FRAME,	  /* struct reply_frame; tail: as its type says */
	MESSAGE_CREDIT,	  /* struct credit; tail: a piece of the question's list, or nothing */
	MESSAGE_KINDS
};

struct message_header {
	uint32_t magic;
	uint16_t version;
	uint16_t kind;
	uint32_t count; /* of items */
	uint32_t tail_length;
};
static_assert(sizeof(struct message_header) == 16, "message_header");

enum heartbeat_flag {
	HEARTBEAT_STOPPED = 1 << 0,    /* the monitor has left, or a peer speaks for it */
	HEARTBEAT_REBUILDING = 1 << 1, /* the server has just lost its list of monitors */
	HEARTBEAT_CUTS_FLOWS = 1 << 2, /* some stream has left out packets beyond a cutoff */
};

struct heartbeat {
	int64_t started;	  /* tells apart two monitors with one name */
	int64_t open_from;	  /* every packet before this time is in a run */
	int64_t expired_time;	  /* the latest in overwritten packets, or negative */
	uint64_t manifest_digest; /* of the manifest's items; 0 if there are none */
	int64_t manifest_min_time;
	int64_t manifest_max_time;
	uint32_t flags;
	uint32_t heard_from; /* by when all streams were recorded, in seconds; 0 if unknown */
};
static_assert(sizeof(struct heartbeat) == 56, "heartbeat");

/* Successive summaries of one stream that start in one interval. */
struct summary_run {
	uint32_t interval;
	uint32_t stream;
	uint64_t first_ordinal;
	uint64_t end_ordinal;
	int64_t min_time;
	int64_t max_time;
	uint64_t digest;    /* chains the hashes of its summaries; 0 if they are not in the index */
	uint64_t last_hash; /* of the last summary alone */
	uint32_t count;
	uint32_t reserved;
};
static_assert(sizeof(struct summary_run) == 64, "run");

struct chain_link {
	uint64_t previous; /* the run's digest before this summary; 0 for its first */
	uint64_t digest;   /* and with it */
};
static_assert(sizeof(struct chain_link) == 16, "chain_link");

enum index_level {
	INDEX_MONITORS = 2, /* each monitor's own summaries; level 1 stays on its volume */
	INDEX_GROUPS = 3,
};

struct lookup {
	int64_t first; /* inclusive times */
	int64_t last;
	uint32_t level;
	uint32_t reserved;
};
static_assert(sizeof(struct lookup) == 24, "lookup");

struct run_name {
	uint64_t digest;
	uint32_t interval;
	uint32_t reserved;
};
static_assert(sizeof(struct run_name) == 16, "run_name");

enum run_verdict {
	RUN_UNKNOWN, /* the index node lacks some of the run */
	RUN_MAYBE,
	RUN_NO_MATCH,
};

struct question {
	uint32_t wants_packets;
	uint32_t frame_size;	     /* about how many bytes a frame should carry */
	uint32_t window;	     /* how many frames may be sent before any credit */
	uint32_t reports_if_stopped; /* a credit of 0 ends the packets, and the report follows */
};
static_assert(sizeof(struct question) == 16, "question");

enum frame_type {
	FRAME_ALIVE,   /* still at work; takes no sequence number, and shows the next */
	FRAME_PACKETS, /* a struct packet_record, a stream's name and a packet, over and over */
	FRAME_TEXT,    /* a piece of {"result": ...} or {"error": ...} */
	FRAME_END,     /* its last piece */
	FRAME_PACKETS_PART, /* packets too large for one message, whose last piece is FRAME_PACKETS
			     */
};

static inline bool frame_has_packets(enum frame_type type)
{
	return type == FRAME_PACKETS || type == FRAME_PACKETS_PART;
}

struct reply_frame {
	uint64_t sequence;
	uint32_t type;
	uint32_t mixed_links;
};
static_assert(sizeof(struct reply_frame) == 16, "frame");

struct packet_record {
	int64_t time;
	uint32_t captured_length;
	uint32_t wire_length;
	uint16_t link_type;
	uint8_t stream_size; /* with the terminator */
} __attribute__((packed));
static_assert(sizeof(struct packet_record) == 19, "packet_record");

struct credit {
	uint64_t limit; /* frames before this one may be sent; 0 cancels */
};
static_assert(sizeof(struct credit) == 8, "credit");

struct message {
	enum message_kind kind;
	union {
		struct heartbeat heartbeat;
		struct chain_link link;
		struct lookup lookup;
		struct question question;
		struct reply_frame frame;
		struct credit credit;
	};
	const void *items; /* at any alignment; read them with message_item() */
	size_t count;
	const void *tail;
	size_t tail_length;
};

/* Replaces what `bytes` holds. 0 or -ENOMEM. */
int message_encode(const struct message *message, struct array *bytes);
/* -EBADMSG unless it is a whole message of that kind, and -ENOTSUP for another version. */
int message_decode(const void *bytes, size_t length, enum message_kind kind,
		   struct message *message);
void message_item(const struct message *message, size_t index, void *item);

int message_put_packet(struct array *bytes, const struct packet *packet, const char *stream);
/* Returns 1 with a packet, 0 at the end, or -EBADMSG. */
int message_take_packet(struct cursor *cursor, struct packet *packet, const char **stream);

/* Neither is ever 0. */
uint64_t message_hash(const void *bytes, size_t length);
uint64_t message_chain(uint64_t previous, uint64_t hash);

static inline uint32_t interval_of(int64_t time)
{
	return time > 0 ? time / INTERVAL_NS : 0;
}

static inline uint64_t manifest_digest(const void *runs, size_t count)
{
	return count ? message_hash(runs, count * sizeof(struct summary_run)) : 0;
}
