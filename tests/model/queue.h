/*
 * An I/O queue for the cache engine on two modelled drives and a virtual clock, so that the engine
 * measures the model's times and a run does not depend on the machine. All data is zeros, and only
 * what blocking calls write to the SSD is kept: enough to format a cache and open it once.
 */
#pragma once

#include "backing/io/io.h"
#include "tests/model/drive.h"

#define MODEL_SSD "/ssd"
#define MODEL_DISK "/disk"

struct model_queue {
	struct io_queue queue;
	struct drive ssd, disk;
	uint64_t ssd_size, disk_size, now_ns;
	uint8_t *ssd_image;
	struct io_list ended;
	bool woken;
};

void model_queue_init(struct model_queue *model, uint64_t disk_size, struct timing disk_timing);
