/* The bytes of a file or pipe, decompressed if they start as gzip or zstd. */
#pragma once

#include <stdint.h>
#include <sys/types.h>

struct decompressor;

/* The descriptor stays the caller's. Returns NULL when out of memory. */
struct decompressor *decompressor_create(int fd);

/*
 * Like read(), returning -errno. All that can be decompressed comes before -ENODATA, if the
 * compressed stream is cut off, -EBADMSG, if it is damaged, or -EILSEQ, if whole gzip data is
 * followed by something else.
 */
ssize_t decompressor_read(struct decompressor *input, uint8_t *buffer, size_t size);

/* Before decompression. */
uint64_t decompressor_bytes_read(const struct decompressor *input);

void decompressor_destroy(struct decompressor *input);
