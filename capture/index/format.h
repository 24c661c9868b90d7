/*
 * What the archive stores in a StreamFS stream. doc/index.md explains it.
 *
 * Lane 0 holds chunks of packets. Lane 1 holds nodes: a segment indexes up to 128 chunks, a slab
 * up to 128 segments, and a catalog lists slabs, segments and other catalogs. The stream's note
 * names the newest catalog. StreamFS checksums all of it, and decoders still trust no length.
 */
#pragma once

#include <assert.h>

#include "capture/packet/address.h"
#include "capture/streamfs/streamfs.h"

static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "these structures are stored as they are");

/* Version 2 added names and flows to the index. It reads version 1 as it is. */
#define ARCHIVE_VERSION 2
#define SUMMARY_VERSION 1
#define ARCHIVE_MAGIC 0x52505948 /* "HYPR" */

enum archive_lane {
	LANE_DATA,
	LANE_INDEX,
	LANE_COUNT
};

enum record_type {
	RECORD_CHUNK = 1,
	RECORD_PIECE = 2,
	RECORD_SEGMENT = 3,
	RECORD_SLAB = 4,
	RECORD_CATALOG = 5,
};

#define NOTE_LINK_TYPES 8

enum note_flag {
	NOTE_RECORDING = 1 << 0, /* a recorder has the stream, or had it when it died */
	NOTE_LINK_DOWN = 1 << 1, /* and has not heard its interface since `heard_until` */
	NOTE_HELD = 1 << 2,	 /* the stream is a case: its guarantee covers all of it */
};

/* Some packets, by their number and the times of the first and last. All zeros is none. */
struct tally {
	int64_t min_time;
	int64_t max_time;
	uint64_t packets;
};

struct stream_note {
	uint32_t magic;
	uint16_t version;
	uint16_t keys_chosen; /* by the user, so they are indexed whatever that costs */
	uint32_t keys;	      /* a bit for each enum key_kind */
	uint32_t link_type_count;
	struct streamfs_handle catalog;
	uint16_t link_types[NOTE_LINK_TYPES]; /* the first that were ever stored */
	/*
	 * Each moment between these two was either heard or is in a recorded gap. Both are 0 if no
	 * recorder has said so, and the first is 0 if the stream is older than that.
	 */
	int64_t heard_from;
	int64_t heard_until;
	uint32_t flags; /* enum note_flag */
	uint32_t padding;
	struct tally cut_off;
	struct tally duplicates;
	struct tally held; /* the packets of a case */
	uint8_t reserved[112];
};
static_assert(sizeof(struct stream_note) == STREAMFS_NOTE_SIZE, "stream_note");

/* So that a segment's packets can be counted in 16 bits. */
#define CHUNK_MAX_PACKETS 500

/* Packets follow, unaligned, unless the chunk records a gap. */
struct chunk_header {
	uint16_t version;
	uint16_t gap_cause; /* enum archive_gap_cause, or 0 */
	uint32_t reserved;
	uint64_t ordinal; /* counts the stream's chunks from 0 */
	int64_t min_time;
	int64_t max_time;
	uint64_t packets; /* held, or missed */
};
static_assert(sizeof(struct chunk_header) == 40, "chunk_header");

/* For a packet with the link type of the one before it. */
struct short_packet_header {
	uint16_t captured_length; /* below LONG_PACKET_MARK */
	uint16_t wire_length;
	int32_t time_step;
};
static_assert(sizeof(struct short_packet_header) == 8, "short_packet_header");

#define LONG_PACKET_MARK 0xffff

struct long_packet_header {
	uint16_t mark;
	uint16_t link_type;
	uint32_t captured_length;
	int64_t time;
	uint32_t wire_length;
	uint32_t reserved;
};
static_assert(sizeof(struct long_packet_header) == 24, "long_packet_header");

/* A node's first record: this, the handles of its other records, and its first bytes. */
struct node_header {
	uint16_t version;
	uint16_t type; /* enum record_type */
	uint32_t piece_count;
};
static_assert(sizeof(struct node_header) == 8, "node_header");

/* A part of a node, in bytes from the start of the node's contents. */
struct section {
	uint32_t offset;
	uint32_t length;
};

enum entry_level {
	LEVEL_SEGMENT,
	LEVEL_SLAB,
	LEVEL_CATALOG /* and above */,
	LEVELS = 12
};

struct totals {
	int64_t min_time;
	int64_t max_time;
	uint64_t packets;
	uint64_t bytes; /* on the wire */
};

/* Names a node and the run of chunks below it. A catalog is an array of these, oldest first. */
struct index_entry {
	struct streamfs_handle node;
	struct streamfs_handle first_chunk;
	struct streamfs_handle last_chunk;
	uint64_t first_ordinal;
	uint64_t end_ordinal;
	struct totals totals; /* its times cover its gaps too */
	uint32_t level;
	uint32_t has_gaps;
};
static_assert(sizeof(struct index_entry) == 104, "index_entry");

enum key_kind {
	KEY_HOST,
	KEY_TAG,
	KEY_NET,
	KEY_HOST_HOST,
	KEY_HOST_PORT,
	KEY_PORT,
	KEY_NAME,
	KEY_FLOW,
	KEY_KINDS,
	KEY_KIND_SLOTS = 8
};

/* How many bits a key of each kind sets in a signature. 0 means that the kind is not in it. */
struct probes {
	uint8_t of[KEY_KIND_SLOTS];
};

/* Minima, maxima and interval bitmaps of a run of packets. A minimum above its maximum is none. */
struct ranges {
	uint64_t protocols[4];
	uint64_t port_intervals[4];
	uint64_t ipv4_intervals[4]; /* by first octet */
	uint64_t min_ipv6;	    /* of the upper 64 bits */
	uint64_t max_ipv6;
	uint32_t min_ipv4;
	uint32_t max_ipv4;
	uint32_t min_length;
	uint32_t max_length;
	uint16_t min_port;
	uint16_t max_port;
	uint32_t features;
};
static_assert(sizeof(struct ranges) == 136, "ranges");

/* Chunks in a segment, and segments in a slab: one bit each in a struct member_set. */
#define MAX_MEMBERS 128
#define MAX_PAGE_ROWS 512

struct segment_header {
	uint16_t chunk_count;
	uint16_t page_rows;
	uint32_t pages;
	struct probes probes;
	struct section chunks; /* struct chunk_row */
	struct section
		signatures;	 /* pages of rows; a row has a bit for each chunk, in whole bytes */
	struct section tree;	 /* struct tree_row, each followed by 16 bytes of chunk bits */
	struct section rankings; /* struct ranking_header, then struct ranking_row */
	struct ranges ranges;
	/* struct flow_tuple, of flows with a name whose message began in an earlier segment */
	struct section straddling;
	uint8_t reserved[24];
};
static_assert(sizeof(struct segment_header) == 216, "segment_header");

struct chunk_row {
	struct streamfs_handle handle; /* of the chunk before, if this one could not be read */
	struct totals totals;
	uint32_t gap_cause;
	uint32_t reserved;
};
static_assert(sizeof(struct chunk_row) == 56, "chunk_row");

enum path_flag {
	PATH_HAS_LAYER = 1 << 0,
	PATH_MIXED = 1 << 1,	       /* has protocols other than the one in its path */
	PATH_LEADS_FRAGMENTS = 1 << 2, /* a first fragment, with headers that the others lack */
};

struct tree_row {
	uint32_t minute;
	uint16_t features;
	uint16_t service;
	uint8_t protocol;
	uint8_t flags; /* enum path_flag */
	uint8_t reserved[6];
	uint64_t packets;
	uint64_t bytes;
};
static_assert(sizeof(struct tree_row) == 32, "tree_row");

enum ranking_kind {
	RANK_HOSTS,
	RANK_PORTS,
	RANK_FLOWS,
	RANK_KINDS
};
enum measure {
	BY_BYTES,
	BY_PACKETS,
	MEASURES
};

struct ranking_header {
	uint64_t largest_omitted[RANK_KINDS][MEASURES];
};

/* A host or port is the source, with all else zero. A flow's source has the higher port. */
struct ranking_key {
	struct address source;
	struct address destination;
	uint16_t source_port;
	uint16_t destination_port;
	uint8_t kind;
	uint8_t protocol;
	uint8_t has_ports;
	uint8_t is_arp;
};

struct ranking_row {
	struct ranking_key key;
	uint64_t amount[MEASURES];
};
static_assert(sizeof(struct ranking_row) == 56, "ranking_row");

#define SLICE_BITS 9
#define SLICE_COUNT (1U << SLICE_BITS)

struct slab_header {
	uint32_t segment_count;
	uint32_t slice_size;
	struct section members; /* struct slab_member */
	struct section entries; /* struct index_entry */
	struct section slices;	/* slice i holds slice i of each member's signature in turn */
	struct section tree;	/* struct tree_row */
	struct section rankings;
	struct ranges ranges;
	uint8_t reserved[24];
};
static_assert(sizeof(struct slab_header) == 208, "slab_header");

struct slab_member {
	int64_t min_time;
	int64_t max_time;
	struct probes probes;
	uint32_t width; /* bytes in each slice */
	uint32_t has_gaps;
};
static_assert(sizeof(struct slab_member) == 32, "slab_member");

/* A top-level summary on its own, for other monitors. SLICE_COUNT * width bytes follow. */
struct summary_header {
	uint32_t magic;
	uint16_t version;
	uint16_t has_gaps;
	uint64_t first_ordinal;
	uint64_t end_ordinal;
	struct totals totals;
	struct probes probes;
	uint32_t width;
	uint32_t reserved;
	struct ranges ranges;
};
static_assert(sizeof(struct summary_header) == 208, "summary_header");
