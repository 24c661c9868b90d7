/*
 * Placement policies: which blocks enter the cache and which leave. A policy decides and does no
 * I/O. It knows blocks by slot number, and asks its owner for the rest.
 *
 * The owner calls policy_victim() and policy_remove() until there is room, then policy_insert().
 * After a restart it may restore more than `capacity` blocks, though never more than `slots`.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "backing/policy/settings.h"

#define POLICY_NO_SLOT UINT32_MAX

struct policy;

struct policy_block {
	uint64_t number; /* in 4 KiB blocks from the start of the volume */
	uint8_t volume;
	uint8_t io_class;
	bool dirty;
};

struct policy_range {
	uint64_t first, count; /* in blocks */
};

struct policy_access {
	struct policy_block block; /* dirty: the access leaves the block dirty */
	bool write;
	bool guessed;		/* the class came from detection, not from the host */
	bool around;		/* nobody asked for the block: it lies near those of the request */
	uint16_t extent_blocks; /* what policy_read_around() said, if the request was widened */
	struct policy_range request; /* may be empty, for this block alone */
};

/* What reading a volume's disk costs. Until the owner says, it is taken for a hard disk. */
struct policy_disk {
	float seek_ns;	/* for a request that does not follow the last one, whatever its length */
	float block_ns; /* and for each block */
};

#define POLICY_HARD_DISK ((struct policy_disk){ 5e6F, 25e3F })

/* How much the SSD may be written. Each step down keeps out what saves least for its writes. */
enum policy_thrift {
	THRIFT_NONE,
	THRIFT_NO_GUESSES,  /* no scans, and no reading around */
	THRIFT_PROVEN_ONLY, /* nor blocks that are read for the first time */
};

struct policy_owner {
	/* Valid for every slot that the policy holds, also inside the call that removes it. */
	struct policy_block (*describe)(void *context, uint32_t slot);
	/* The slot of a block, or POLICY_NO_SLOT. It need not be one that the policy holds. */
	uint32_t (*find)(void *context, uint8_t volume, uint64_t number);
	void *context;
};

enum policy_departure {
	POLICY_EVICTED,
	POLICY_DISCARDED, /* unmapped, damaged or detached: says nothing about reuse */
};

struct policy *policy_create(const struct policy_settings *settings, uint32_t slots,
			     uint32_t capacity, struct policy_owner owner);
void policy_destroy(struct policy *policy);
/* Takes new settings, another policy included, keeping the blocks. Never walks all of them. */
void policy_configure(struct policy *policy, const struct policy_settings *settings);
size_t policy_memory(const struct policy *policy);
/* Only `adaptive` heeds these two. */
void policy_set_disk(struct policy *policy, uint8_t volume, struct policy_disk disk);
void policy_set_thrift(struct policy *policy, enum policy_thrift thrift);

/* For a read that misses: the size of the aligned extents to fetch it in, or 0 for itself alone. */
uint16_t policy_read_around(const struct policy *policy, const struct policy_access *access);

static inline struct policy_range policy_widen(struct policy_range range, uint32_t extent_blocks)
{
	uint64_t first = range.first - range.first % extent_blocks;
	uint64_t last = range.first + range.count - 1;

	return (struct policy_range){ first, last - last % extent_blocks + extent_blocks - first };
}

/* For a miss: false if the block must bypass the cache even when there is room. Changes nothing. */
bool policy_admits(const struct policy *policy, const struct policy_access *access);
/* True if the block may enter only in place of a victim, room or not: its share is used up. */
bool policy_at_cap(const struct policy *policy, const struct policy_access *access);
/* The block that should make way, or POLICY_NO_SLOT to bypass. Asking twice does no harm. */
uint32_t policy_victim(struct policy *policy, const struct policy_access *access);
void policy_insert(struct policy *policy, uint32_t slot, const struct policy_access *access);
/* Inserts a block that was in the cache when it was opened. That is not an access. */
void policy_restore(struct policy *policy, uint32_t slot, struct policy_block block);
/* The miss was served without the cache. Every access ends in this, an insertion or a hit. */
void policy_bypassed(struct policy *policy, const struct policy_access *access);
/*
 * Returns the class that the block has from now on; a change is the paper's re-allocation.
 * describe() still gives the class and dirtiness from before the access.
 */
uint8_t policy_hit(struct policy *policy, uint32_t slot, const struct policy_access *access);
/* The block now lives in another slot, because writes never overwrite in place. */
void policy_move(struct policy *policy, uint32_t from, uint32_t to);
/* The block was dirty and no longer is. */
void policy_cleaned(struct policy *policy, uint32_t slot);
void policy_remove(struct policy *policy, uint32_t slot, enum policy_departure reason);

/* A bit for each class whose dirty blocks make up the write buffer, and the buffer's size. */
uint32_t policy_buffered_classes(const struct policy *policy);
uint32_t policy_buffer_blocks(const struct policy *policy);
