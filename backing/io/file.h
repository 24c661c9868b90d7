/* Real files and block devices: the blocking half of the io_uring queue's operations. */
#pragma once

#include "backing/io/io.h"

int file_identify(struct io_queue *queue, const char *path, char *identity, struct error *error);
int file_open(struct device *device, const char *path, const struct device_open_options *options,
	      struct error *error);
void file_close(struct device *device);
int file_refresh(struct device *device);
bool file_probe(struct device *device, char *name, size_t size);
int file_run(struct io *io);

/* Absolute, but with links kept: /dev/disk/by-id/ names outlast what they point to. To free(). */
char *file_absolute_path(const char *path);
