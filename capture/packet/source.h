/* The bytes of a file or pipe, decompressed if they start as gzip or zstd. */
#pragma once

#include <stdint.h>
#include <sys/types.h>

struct source;

/* The descriptor stays the caller's. Returns NULL when out of memory. */
struct source *source_create(int fd);

/*
 * Like read(), returning -errno. All that can be decompressed comes before -ENODATA, if the
 * compressed stream is cut off, or -EBADMSG, if it is damaged.
 */
ssize_t source_read(struct source *source, uint8_t *buffer, size_t size);

/* Before decompression. */
uint64_t source_bytes_read(const struct source *source);

void source_destroy(struct source *source);
