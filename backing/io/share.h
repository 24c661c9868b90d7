/* What an operator can set about a disk's queue. */
#pragma once

#include <stdint.h>

/* Besides these, a depth is a number of requests. */
#define DEPTH_AUTO 0
#define DEPTH_OFF UINT32_MAX
#define DEPTH_MOST 64

#define DEFAULT_WEIGHT 100
#define GREATEST_WEIGHT 10000

/* One LUN's share of its physical disk. */
struct disk_share {
	uint32_t weight;
	uint32_t requests_per_second; /* 0 for no limit */
	uint64_t bytes_per_second;    /* the same */
};
