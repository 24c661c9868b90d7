/*
 * The newest chunks of all streams, in memory: a queue for the indexer, and then a cache for
 * queries until their room is needed. A reference to a chunk does not keep it. No locking.
 */
#pragma once

#include "capture/index/tree.h"

#define BUFFER_SLOTS 1024U
#define BUFFER_SIZE (16U << 20)

struct buffered_chunk {
	uint64_t generation; /* 0 once evicted */
	uint64_t position;   /* counts bytes from the first chunk ever held */
	uint32_t length;
	uint32_t stream;
	uint64_t ordinal;
	struct chunk_row row;
};

/* Chunks are numbered from 0: those from `oldest` are held, and those from `queued` wait. */
struct chunk_buffer {
	uint8_t *bytes;
	uint64_t oldest;
	uint64_t queued;
	uint64_t next;
	uint64_t end_position;
	struct buffered_chunk slots[BUFFER_SLOTS];
};

/* Evicts as needed, but never a chunk that waits. False if that leaves no room. */
bool buffer_add(struct chunk_buffer *buffer, const struct buffered_chunk *chunk, const void *bytes);

static inline const struct buffered_chunk *buffer_at(const struct chunk_buffer *buffer,
						     uint64_t number)
{
	return &buffer->slots[number % BUFFER_SLOTS];
}

static inline struct chunk_reference buffer_reference(uint64_t number)
{
	return (struct chunk_reference){ number % BUFFER_SLOTS, number + 1 };
}

/* NULL if the reference has lapsed. */
const struct buffered_chunk *buffer_follow(const struct chunk_buffer *buffer,
					   struct chunk_reference reference);

static inline const uint8_t *buffer_bytes(const struct chunk_buffer *buffer,
					  const struct buffered_chunk *chunk)
{
	return buffer->bytes + chunk->position % BUFFER_SIZE;
}

/* How full of waiting chunks it is, from 0 to 100. */
unsigned int buffer_backlog(const struct chunk_buffer *buffer);
