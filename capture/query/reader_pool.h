/*
 * Readers of one volume, kept between queries, since opening one may mean logging in to a target.
 * Many threads may borrow at once.
 */
#pragma once

#include <pthread.h>

#include "capture/writer/writer.h"

#define IDLE_READERS 4

struct pooled_reader {
	struct streamfs_reader *reader;
	struct streamfs_traffic charged; /* to earlier queries */
};

struct reader_pool {
	struct streamfs_location location;
	struct archive_writer *writer; /* if not NULL, readers attach to it instead */
	uint8_t uuid[16];

	pthread_mutex_t lock;
	struct pooled_reader idle[IDLE_READERS];
	unsigned int idle_count;
};

/* Give it a location or a writer, and zeros for the rest. Close it even if this fails. */
int reader_pool_open(struct reader_pool *pool, struct error *error);
void reader_pool_close(struct reader_pool *pool);

int reader_pool_borrow(struct reader_pool *pool, struct pooled_reader *pooled, struct error *error);
void reader_pool_return(struct reader_pool *pool, struct pooled_reader *pooled, bool reusable);
