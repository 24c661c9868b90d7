/*
 * The cache's on-disk format, version 2. All numbers are little-endian. doc/cache-format.md gives
 * the rules that make it safe.
 *
 *   0          superblock
 *   256 KiB    the claim: its owner's block, and its heartbeat's
 *   320 KiB    drafts of the journal's newest pages
 *   512 KiB    a mirror's label
 *   768 KiB    label's copy
 *   1 MiB      superblock's copy
 *   1152 KiB   journal | data slots | journal's copy
 */
#pragma once

#include <assert.h>
#include <stdint.h>

#define FORMAT_VERSION 2
#define FORMAT_OLDEST_VERSION 1 /* the same, without drafts and records from RECORD_HISTORY on */
#define FORMAT_MAGIC "DSSCACHE"

#define SUPERBLOCK_COPY_OFFSET (UINT64_C(1) << 20)
#define SUPERBLOCK_MAX_SIZE (128u * 1024)
#define JOURNAL_OFFSET (SUPERBLOCK_COPY_OFFSET + SUPERBLOCK_MAX_SIZE)

/* Followed by records, up to `length`. The first four fields are the same in every version. */
struct disk_superblock {
	char magic[8];
	uint64_t checksum; /* XXH3 of the rest, up to `length` */
	uint32_t version;
	uint32_t length;
	uint8_t uuid[16];
	uint64_t generation; /* the copy with the higher one counts */
	uint32_t capacity;
	uint32_t spare_slots;
	uint32_t unflushed_pages; /* the journal never runs further ahead of its last flush */
	uint32_t epoch;		  /* counts openings */
	uint32_t purged_epoch;	  /* failures up to this epoch have been dealt with */
	uint32_t reserved;
	uint64_t journal_floor; /* a page known to be durable */
} __attribute__((packed));

static_assert(sizeof(struct disk_superblock) == 80, "on-disk size");

enum disk_record_type {
	RECORD_PATH,
	RECORD_LABEL,
	RECORD_IDENTITY,
	RECORD_NOTE,
	RECORD_VOLUME,	 /* struct disk_volume */
	RECORD_SETTINGS, /* key, NUL, value, NUL, and so on */
	/* Evidence about a volume's disk. It is left out when it does not fit, last type first. */
	RECORD_HISTORY, /* struct disk_history */
	RECORD_EVIDENCE,
	RECORD_MIRROR,	/* of the cache, and empty: this device counts only with its label */
	RECORD_WEAR,	/* of the cache, if its writes are limited: struct disk_wear */
	RECORD_GROWING, /* of the cache, and empty: only the journal's copy is whole yet */
	RECORD_TYPES,
};

#define RECORD_OF_CACHE 0xffff

struct disk_record {
	uint16_t type;
	uint16_t volume; /* or RECORD_OF_CACHE */
	uint32_t length; /* of the bytes that follow */
} __attribute__((packed));

static_assert(sizeof(struct disk_record) == 8, "on-disk size");

#define DISK_VOLUME_STALE 1u	   /* it went on without the cache; its blocks must not be used */
#define DISK_VOLUME_WRITES_LOST 2u /* a flush of the disk failed, and no host has heard of it */

struct disk_volume {
	uint64_t size;
	uint64_t modified_ns; /* the file's, when it was last closed in order; otherwise 0 */
	uint32_t flags;
} __attribute__((packed));

static_assert(sizeof(struct disk_volume) == 20, "on-disk size");

struct disk_history {
	uint64_t serial;  /* grows before each change to the host's record of the disk */
	uint64_t used_at; /* when it was last attached or released, in seconds since 1970 */
} __attribute__((packed));

static_assert(sizeof(struct disk_history) == 16, "on-disk size");

struct disk_wear {
	uint64_t spent; /* bytes of the savings that `ssd_writes_per_day` allows */
	uint64_t at;	/* when that was so, in seconds since 1970 */
} __attribute__((packed));

static_assert(sizeof(struct disk_wear) == 16, "on-disk size");

#define MIRROR_MEMBERS 2
#define LABEL_MAGIC "DSSLABEL"
#define LABEL_OFFSET (UINT64_C(512) * 1024)
#define LABEL_COPY_OFFSET (UINT64_C(768) * 1024)
#define LABEL_SIZE 4096
#define LABEL_PATH_SIZE 1536

enum disk_member_state {
	MEMBER_NONE,
	MEMBER_CURRENT, /* it has every write that was acknowledged */
	MEMBER_JOINING,
	MEMBER_OUT,
};

struct disk_member {
	uint64_t id;
	uint32_t state;
	uint32_t reserved;
	char identity[256];
	char path[LABEL_PATH_SIZE];
} __attribute__((packed));

struct disk_label {
	char magic[8];
	uint64_t checksum; /* XXH3 of the rest */
	uint8_t uuid[16];
	uint64_t generation;
	uint64_t token, previous_token; /* random; of this generation and the one before */
	uint32_t self;			/* which of the members this device is */
	uint32_t reserved;
	struct disk_member members[MIRROR_MEMBERS];
} __attribute__((packed));

static_assert(sizeof(struct disk_label) == 3680, "on-disk size");

#define CLAIM_MAGIC "DSSCLAIM"
#define CLAIM_SIZE 4096
#define OWNER_OFFSET (UINT64_C(256) * 1024)
#define HEARTBEAT_OFFSET (OWNER_OFFSET + CLAIM_SIZE)

/* See ownership/claim.h. */
struct disk_claim {
	char magic[8];
	uint64_t checksum; /* XXH3 of the rest */
	uint64_t token;	   /* random, for each opening */
	uint64_t beats;
	uint64_t server, boot; /* hashes of its name and machine id, and of its boot id */
	struct {
		uint64_t node, identity; /* the number of the device or a file's hash; a hash */
	} __attribute__((packed)) devices[MIRROR_MEMBERS];
	uint8_t released;
	uint8_t reserved[7];
	char name[72];
} __attribute__((packed));

static_assert(sizeof(struct disk_claim) == 160, "on-disk size");

/* What a slot holds, in 64 bits. */
#define TAG_BLOCK_BITS 38
#define TAG_KEY_BITS 46			  /* the block's number, then 8 bits of volume */
#define TAG_CLASS_SHIFT 46		  /* 5 bits */
#define TAG_STATE_SHIFT 51		  /* 3 bits */
#define TAG_LOST_SHIFT 54		  /* a bit for each of 8 sectors */
#define TAG_WITH_DATA (UINT64_C(1) << 63) /* in a delta: the slot was written along with it */

enum disk_state {
	DISK_FREE,
	DISK_CLEAN,
	DISK_DIRTY,
	DISK_TENTATIVE,
	DISK_DAMAGED,
};

struct disk_slot {
	uint64_t tag;
	uint32_t checksum; /* the low half */
} __attribute__((packed));

static_assert(sizeof(struct disk_slot) == 12, "on-disk size");

struct disk_delta {
	uint64_t tag;
	uint64_t checksum; /* whole only with TAG_WITH_DATA */
	uint32_t slot;
} __attribute__((packed));

static_assert(sizeof(struct disk_delta) == 20, "on-disk size");

#define PAGE_BYTES 4096
#define PAGE_MAX_DELTAS 96
#define PAGE_CORRECTS 1u /* written by recovery; counts only once an ordinary page follows */

/* Followed by its deltas, and then by as many slots of the sweep as fit. */
struct disk_page {
	uint64_t checksum; /* XXH3 of the rest of the page, seeded from the uuid */
	uint64_t sequence; /* from 1; its place in the ring follows from it */
	uint64_t durable;  /* pages up to this one, and their data, had been flushed */
	uint64_t swept;	   /* slots swept by all earlier pages */
	uint32_t epoch;
	uint16_t deltas;
	uint16_t flags;
	uint16_t durable_deltas; /* so had this many of the page after `durable`, in a draft */
	uint8_t reserved[6];
} __attribute__((packed));

static_assert(sizeof(struct disk_page) == 48, "on-disk size");

/* A draft is a page that ends after its deltas, and so does its checksum. Each starts a block. */
#define DRAFT_OFFSET (UINT64_C(320) * 1024)
#define DRAFT_BLOCKS 8

#define PAGE_SWEEP(deltas)                                                                \
	((PAGE_BYTES - sizeof(struct disk_page) - (deltas) * sizeof(struct disk_delta)) / \
	 sizeof(struct disk_slot))
