/* A volume's place in the queue of its physical disk, and the rank of each of its transfers. */
#pragma once

#include "backing/io/io.h"

struct cache_request;
struct volume;

/* For a volume whose disk has just been opened. */
void disk_queue_join(struct volume *volume);
void disk_queue_tick(struct volume *volume);
/* For a transfer that serves `request`, or with NULL for one of the cleaner's. */
struct io_turn disk_queue_turn(const struct volume *volume, const struct cache_request *request);
