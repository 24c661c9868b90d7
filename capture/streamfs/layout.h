/*
 * The on-disk format of StreamFS, version 1; doc/streamfs.md explains it.
 *
 * Integers are little-endian on the device and native in these structures: layout.c converts.
 * Reserved bytes are written as zeros and ignored. Every checksum but the label's is an XXH3 seeded
 * with the volume's secret, so neither an earlier volume's remains nor stored data can pass for a
 * structure.
 */
#pragma once

#include "capture/streamfs/streamfs.h"

#define LAYOUT_VERSION 1
#define LAYOUT_MAGIC "StreamFS"
#define LAYOUT_SECTOR 512U /* the most that a device is trusted to write atomically */
#define LAYOUT_PAGE 4096U  /* the unit of every write */
#define LAYOUT_MAX_BLOCKS (1U << 31)
#define LAYOUT_MIN_BLOCKS 16U

/* Every device has both labels. The first device also has the lease, both roots and the map. */
#define LAYOUT_COPIES 2U
#define LAYOUT_LABEL_OFFSET(copy) ((uint64_t)(copy) << 20)
#define LAYOUT_DOOR_OFFSET 4096U
#define LAYOUT_LEASE_OFFSET 8192U
#define LAYOUT_ROOT_OFFSET(copy) (LAYOUT_LABEL_OFFSET(copy) + 16384U)
#define LAYOUT_MAP_OFFSET (1280U << 10)

struct layout_label {
	char magic[8];
	uint32_t version;
	uint32_t block_size;
	uint8_t uuid[16];
	uint64_t secret;
	uint64_t data_offset;
	uint32_t device_blocks;
	uint32_t region_blocks;
	uint32_t device_count;
	uint32_t device_index;
	uint8_t reserved[440];
	uint64_t checksum; /* the magic, the version and this keep their places in all versions */
};

enum layout_lease_state {
	LEASE_FREE,
	LEASE_CLAIMED,
	LEASE_HELD,
};

struct layout_lease {
	uint64_t writer; /* random for each opening */
	uint64_t heartbeat;
	uint64_t pid_namespace;
	uint64_t process_start;
	uint32_t pid;
	uint8_t state;
	uint8_t locked; /* the writer also holds a lock on the file or block device */
	uint8_t padding[2];
	char boot[40];
	char host[72];
	uint8_t reserved[352];
	uint64_t checksum;
};

#define LAYOUT_LANE_UNKNOWN 0xff /* both the map's entry and the block's header were destroyed */

/* What a block holds. `used` is 0 in a block that holds nothing. */
struct layout_entry {
	uint64_t sequence; /* counts the stream's blocks, over all its lanes */
	int64_t min_time;
	int64_t max_time;
	uint32_t span; /* how many more blocks the stream had opened by this one's last record */
	uint32_t used;
	uint32_t records;
	uint16_t salt;
	uint8_t slot;
	uint8_t lane;
};

#define LAYOUT_SECTOR_ENTRIES 12U
#define LAYOUT_PAGE_SECTORS (LAYOUT_PAGE / LAYOUT_SECTOR)
#define LAYOUT_PAGE_ENTRIES (LAYOUT_SECTOR_ENTRIES * LAYOUT_PAGE_SECTORS)

struct layout_map_sector {
	struct layout_entry entries[LAYOUT_SECTOR_ENTRIES];
	uint8_t reserved[24];
	uint64_t checksum;
};

/* Bounds what a run of map pages lists, so that readers can skip it. */
struct layout_summary {
	int64_t min_time;
	int64_t max_time;
	uint64_t lanes; /* see layout_lane_bit() */
};

struct layout_lane {
	uint64_t tail; /* blocks with lower sequences may have been overwritten */
	uint64_t records;
	uint64_t bytes;
	uint64_t blocks; /* ever opened */
	struct streamfs_handle last;
	struct layout_entry head; /* the newest block; this copy overrules the map's */
	uint32_t head_block;
	uint8_t head_open;
	uint8_t reserved[3];
};

struct layout_stream {
	uint32_t id; /* 0 in a free slot; the low byte is the slot */
	uint8_t io_class[STREAMFS_LANES];
	uint32_t lane_count;
	uint32_t padding;
	uint64_t guarantee;
	uint64_t first_sequence;
	uint64_t next_sequence;
	int64_t expired_time;
	char name[STREAMFS_NAME_SIZE];
	uint8_t note[STREAMFS_NOTE_SIZE];
	uint8_t reserved[16];
	struct layout_lane lanes[STREAMFS_LANES];
};

#define LAYOUT_SUMMARIES 128U
#define LAYOUT_SALT_MASK 0xfffU

/* Only the first `slots` streams are stored. */
struct layout_root {
	uint64_t checksum;
	uint64_t commit;
	int64_t commit_time;
	uint64_t writer;
	uint64_t frontier;	 /* the next block to fill, counted over all laps */
	uint64_t scanned;	 /* free blocks from the frontier up to here may be written */
	uint64_t sequence_floor; /* where a new stream's sequences start */
	uint32_t slots;
	uint32_t streams_added;
	uint16_t salt; /* changes with each writer, so handles lost in a crash are not reissued */
	uint8_t closed;
	uint8_t congested;  /* enum congestion; asks readers to give way */
	uint8_t read_share; /* what they may take then, in per cent */
	uint8_t reserved[187];
	struct layout_summary summaries[LAYOUT_SUMMARIES];
	struct layout_stream streams[STREAMFS_MAX_STREAMS];
};

struct layout_block_header {
	uint64_t sequence;
	uint16_t salt;
	uint8_t slot;
	uint8_t lane;
	uint8_t reserved[12];
	uint64_t checksum;
};

/* Then come the payload and, aligned to 8, a checksum for each piece. Records align to 16. */
struct layout_record_header {
	uint32_t length;
	uint32_t type;
	int64_t min_time;
	int64_t max_time;
	uint64_t checksum; /* seeded with the handle as well */
};

#define LAYOUT_BLOCK_HEADER 32U
#define LAYOUT_RECORD_HEADER 32U
#define LAYOUT_RECORD_ALIGNMENT 16U

_Static_assert(sizeof(struct layout_label) == LAYOUT_SECTOR, "label");
_Static_assert(sizeof(struct layout_lease) == LAYOUT_SECTOR, "lease");
_Static_assert(sizeof(struct layout_entry) == 40, "map entry");
_Static_assert(sizeof(struct layout_map_sector) == LAYOUT_SECTOR, "map sector");
_Static_assert(sizeof(struct layout_lane) == 96, "lane");
_Static_assert(sizeof(struct layout_stream) == 768, "stream");
_Static_assert(offsetof(struct layout_root, summaries) == 256, "root header");
_Static_assert(offsetof(struct layout_root, streams) == 3328, "root summaries");
_Static_assert(LAYOUT_ROOT_OFFSET(1) + sizeof(struct layout_root) <= LAYOUT_MAP_OFFSET, "root");
_Static_assert(sizeof(struct layout_block_header) == LAYOUT_BLOCK_HEADER, "block header");
_Static_assert(sizeof(struct layout_record_header) == LAYOUT_RECORD_HEADER, "record header");

/* A handle, unpacked. */
struct layout_address {
	uint32_t block;
	uint32_t offset;
	uint32_t length;
	uint32_t sequence; /* the low half */
	uint16_t salt;
	uint8_t slot;
	uint8_t lane;
};

static inline uint64_t layout_round_up(uint64_t value, uint64_t unit)
{
	return (value + unit - 1) / unit * unit;
}

static inline uint64_t layout_round_down(uint64_t value, uint64_t unit)
{
	return value / unit * unit;
}

static inline uint64_t layout_lane_bit(unsigned int slot, unsigned int lane)
{
	return 1ULL << ((slot * STREAMFS_LANES + lane) % 64);
}

static inline size_t layout_root_size(uint32_t slots)
{
	return offsetof(struct layout_root, streams) + slots * sizeof(struct layout_stream);
}

/* Decoders return -EBADMSG unless the bytes are whole, in bounds and sane. */

/* Also -ENODATA without the magic, and -EPROTONOSUPPORT for a newer version. */
int layout_decode_label(const void *bytes, size_t length, struct layout_label *label);
void layout_encode_label(const struct layout_label *label, void *sector);

int layout_decode_lease(const struct layout_label *label, const void *bytes, size_t length,
			struct layout_lease *lease);
void layout_encode_lease(const struct layout_label *label, const struct layout_lease *lease,
			 void *sector);

/* The length of the root that starts in this sector, if it turns out to be one. */
size_t layout_peek_root_size(const void *sector);
int layout_decode_root(const struct layout_label *label, const void *bytes, size_t length,
		       struct layout_root *root);
size_t layout_encode_root(const struct layout_label *label, const struct layout_root *root,
			  void *bytes);

int layout_decode_map_sector(const struct layout_label *label, uint64_t number, const void *bytes,
			     size_t length, struct layout_entry entries[LAYOUT_SECTOR_ENTRIES]);
void layout_encode_map_sector(const struct layout_label *label, uint64_t number,
			      const struct layout_entry entries[LAYOUT_SECTOR_ENTRIES],
			      void *sector);

/* Gives the entry of the block as it was before its first record. */
int layout_decode_block_header(const struct layout_label *label, uint32_t block, const void *bytes,
			       size_t length, struct layout_entry *entry);
void layout_encode_block_header(const struct layout_label *label, uint32_t block,
				const struct layout_entry *entry, void *bytes);

struct layout_address layout_unpack_handle(struct streamfs_handle handle);
struct streamfs_handle layout_handle_at(uint32_t block, const struct layout_entry *entry,
					uint32_t offset, uint32_t length);

uint32_t layout_record_size(uint32_t length);
uint32_t layout_record_room(uint32_t space);	   /* the longest payload that fits */
uint32_t layout_checksums_offset(uint32_t length); /* from the start of the record */

/* Puts the header before, and the checksums after, a payload that is already in place. */
void layout_seal_record(const struct layout_label *label, const struct streamfs_record *record,
			uint8_t *start);
/* `bytes` are those at `offset` in the block. */
int layout_decode_record_header(const struct layout_label *label, uint32_t block,
				const struct layout_entry *entry, uint32_t offset,
				const void *bytes, size_t length, struct streamfs_record *record);
/* `bytes` start with piece number `first`, and `checksums` with its checksum. */
bool layout_verify_pieces(const struct layout_label *label, struct streamfs_handle handle,
			  uint32_t first, const uint8_t *bytes, uint32_t length,
			  const uint8_t *checksums);
