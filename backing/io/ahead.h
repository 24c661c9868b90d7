/*
 * Reading ahead on a disk that several streams share. Streams that take turns pay a seek for each
 * request; here such a request also fetches what follows it, into RAM.
 *
 * A window mirrors the disk, not the cache. Any write that ends within it voids it, so a read sees
 * every write that had ended when it began, just as it would on the disk itself.
 *
 * Nor is it a cache: it serves only its stream, going forward, and so each byte at most once.
 */
#pragma once

#include "backing/io/io.h"

#define AHEAD_STREAMS 16

struct ahead_stream {
	struct io fill; /* its offset and length are the window's */
	struct io_list waiters;
	uint64_t capacity; /* of fill.buffer */
	bool filling, valid;
	uint64_t next, run; /* where the stream has got to, and how many bytes it has moved */
	uint64_t used_ns;
};

/* All zeros is one that follows nothing. */
struct ahead {
	struct ahead_stream streams[AHEAD_STREAMS];
	unsigned int followed;
	uint64_t
		shared_until_ns; /* a little after a stream last lost the head to another request */
};

struct ahead_read {
	uint64_t most; /* bytes to read beyond it */
	bool is_scan;  /* follow it, however short it is */
	uint64_t now_ns;
	/* How many of these bytes are left without the cached ones at their end. */
	uint64_t (*uncached)(const struct io *io, uint64_t offset, uint64_t length);
};

/* Like io_start(), but returns true if it has the data already; done() is then not called. */
bool ahead_read(struct ahead *ahead, struct io *io, struct ahead_read read);
/* A write to these bytes has ended, well or badly. */
void ahead_invalidate(struct ahead *ahead, uint64_t offset, uint64_t length);
/* Frees the streams that were last used before `before_ns`. */
void ahead_expire(struct ahead *ahead, uint64_t before_ns);
size_t ahead_memory(const struct ahead *ahead);
