/*
 * Real files and block devices: the operations that their two queues share. A path that names a
 * Ceph image is passed on to io/ceph.h.
 */
#pragma once

#include "backing/io/io.h"
#include "backing/io/space.h"

int file_identify(struct io_queue *queue, const char *path, char *identity, struct error *error);
/* False only if the path is known to lead elsewhere or nowhere. */
bool file_may_lead_to(const char *path, const char *identity);
int file_reach(const char *path, struct error *error);
int file_open(struct device *device, const char *path, const struct device_open_options *options,
	      struct error *error);
void file_close(struct device *device);
int file_refresh(struct device *device);
int file_extend(struct device *device, uint64_t size);
bool file_probe(struct device *device, char *name, size_t size);
void file_stamp(struct device *device, bool durably, struct stamp *stamp);
int file_run(struct io *io);
void file_limits(const struct device *device, struct device_limits *limits);
uint64_t file_now(struct io_queue *queue);

#define FILE_OPERATIONS                                                                         \
	.identify = file_identify, .reach = file_reach, .open = file_open, .close = file_close, \
	.refresh = file_refresh, .probe = file_probe, .limits = file_limits,                    \
	.reserve = space_reserve, .extend = file_extend, .stamp = file_stamp, .run = file_run,  \
	.now = file_now

/* As io_complete(), and notes whether the device refuses writes. */
void file_complete(struct io *io, int result);
/* Blocks until all of it has moved. */
int file_transfer(int descriptor, bool write, char *buffer, uint64_t length, uint64_t offset);
int thread_queue_create(struct io_queue **queue);

/* Absolute, but with links kept: /dev/disk/by-id/ names outlast what they point to. To free(). */
char *file_absolute_path(const char *path);
