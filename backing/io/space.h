/* The space behind real files and block devices: reserving it, finding it and giving it back. */
#pragma once

#include "backing/io/io.h"

/* From the kind of device or file system alone: it neither touches nor waits for the device. */
enum device_discard space_discard_support(const struct device *device);
bool space_takes_discards(const struct device *device);
/* Blocks. Resolves DISCARD_UNKNOWN by trying it where the file has no data. */
enum device_discard space_try_discard(const struct device *device);

/* These block. */
int space_reserve(struct device *device, uint64_t offset, uint64_t length);
int space_write_zeros(const struct device *device, uint64_t offset, uint64_t length);
/* IO_PUNCH and IO_ZERO */
int space_zero(const struct io *io);
/* IO_DISCARD. A file keeps its space, or else the result is -ENOSPC. */
int space_discard(const struct io *io);
/* IO_EXTENT */
int space_find_extent(struct io *io);
