/* Stores the superblock while the cache runs. An error fails the SSD. */
#pragma once

#include "backing/core/rounds.h"
#include "backing/io/twin.h"

struct cache;

struct superblock_writer {
	struct rounds rounds;
	struct twin_write write;
};

/* Returns a ticket for superblock_writer_result(), which gives -EINPROGRESS until the save has
 * ended. */
uint64_t superblock_writer_request(struct cache *cache);
int superblock_writer_result(const struct cache *cache, uint64_t ticket);
void superblock_writer_advance(struct cache *cache);
