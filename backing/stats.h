/* What the engine counts. Counters start at zero when a cache is opened; gauges are exact. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#define CACHE_CLASSES 32
#define CACHE_MAX_MEMBERS 2
#define CACHE_LATENCY_BUCKETS 24

/* In blocks, except for requests. Accesses count under the request's class. All are uint64_t,
 * since class_stats_add() sums them as an array. */
struct class_stats {
	uint64_t read_requests, write_requests;
	uint64_t read_hits, write_hits;
	uint64_t read_misses, write_misses; /* allocations and bypasses together */
	uint64_t read_allocations, write_allocations;
	uint64_t bypasses;
	uint64_t reallocations;
	/* These count under the block's class. */
	uint64_t evictions;
	uint64_t cached_blocks, dirty_blocks; /* gauges */
};

struct transfer_stats {
	uint64_t requests, bytes, errors;
	uint64_t total_ns;
	/* Bucket i: under 2^i microseconds. The last takes the rest. */
	uint64_t latency[CACHE_LATENCY_BUCKETS];
};

struct device_stats {
	struct transfer_stats read, write, flush, zero;
	uint32_t in_flight;
	bool hung; /* it has stopped answering */
};

/* A volume's part in the queue of its physical disk. */
struct queue_stats {
	uint32_t waiting; /* requests that have not been given to the disk yet */
	uint32_t depth;	  /* how many bulk requests the disk is given at once; 0 for any number */
	uint32_t luns;	  /* that share the queue */
	uint64_t delayed_requests, wait_ns;
	uint64_t limited_requests; /* that found the volume over one of its limits */
};

enum volume_state {
	VOLUME_ABSENT, /* remembered, but its disk is not open */
	VOLUME_STARTING,
	VOLUME_CACHED,
	VOLUME_UNCACHED, /* served from its disk alone: detached, or the SSD failed */
	VOLUME_FROZEN,	 /* the SSD failed with its dirty blocks; writes are refused */
	VOLUME_REFUSED,	 /* see volume_ready() */
};

struct volume_stats {
	unsigned int number;
	const char *path, *label, *identity;
	uint64_t size;
	enum volume_state state;
	int disk_error; /* why dirty blocks cannot be written back at present, or 0 */
	uint64_t cached_blocks, dirty_blocks, lost_blocks; /* each includes the next */
	uint64_t cleaned_blocks;
	uint64_t unwritable_blocks; /* dirty ones that the disk refuses */
	uint64_t doubtful_bytes;    /* acknowledged, and perhaps lost by a failed flush */
	bool read_only;		/* the disk was found to be so, though it was opened for writing */
	uint64_t missing_bytes; /* that it has shrunk by */
	uint64_t unverified_blocks;	    /* clean, and still to be compared with the disk */
	uint64_t seek_ns, bytes_per_second; /* what its reads were measured to cost */
	uint64_t stale_blocks;		    /* dropped because they differed from it */
	struct class_stats classes[CACHE_CLASSES];
	struct device_stats disk;
	struct queue_stats queue;
};

enum member_health {
	HEALTH_CURRENT,
	HEALTH_REBUILDING,
	HEALTH_FAILED,	/* while the cache was open */
	HEALTH_MISSING, /* when it was opened */
	HEALTH_STALE,	/* it is there, and has missed writes */
};

struct member_stats {
	const char *path;
	enum member_health health;
	uint64_t mended_blocks;
	struct device_stats device;
};

/* A cache that is not mirrored has one member. */
struct mirror_stats {
	bool degraded, writes_through;
	uint64_t mended_blocks, expulsions;
	uint64_t rebuild_blocks, rebuilt_blocks; /* of the copy that is under way */
	unsigned int member_count;
	struct member_stats members[CACHE_MAX_MEMBERS];
};

struct cache_stats {
	const char *path, *identity;
	uint8_t uuid[16];
	unsigned int format_version;
	bool failed;
	bool fenced, taken_over;  /* it serves nothing; and that is because another server has it */
	bool write_limit_reached; /* of ssd_writes_per_day, so it takes in nothing for now */
	bool lacks_space;	  /* a sparse file without room, which takes in nothing */
	uint64_t size, metadata_bytes, memory_bytes; /* memory: without the RAM tier */
	uint64_t capacity_blocks, cached_blocks, dirty_blocks, lost_blocks;
	uint64_t ram_blocks, ram_hits;
	uint64_t cleaned_blocks, throttled_writes;
	uint64_t discarded_blocks;   /* free slots that the SSD was told of */
	uint64_t read_around_blocks; /* cached unasked, beside a miss */
	uint64_t damaged_clean_blocks, damaged_dirty_blocks; /* found since opening */
	uint64_t mended_metadata_blocks, lost_metadata_blocks, torn_blocks; /* found on opening */
	uint64_t load_ns;
	struct class_stats classes[CACHE_CLASSES]; /* over all volumes */
	struct device_stats ssd;
	struct mirror_stats mirror;
};
