/*
 * Decides who waits for a physical disk. Each device on that disk is a client of one scheduler.
 *
 * While requests of several ranks or clients meet, the disk gets only as many as it needs to be
 * busy (io/depth.h), and the rest wait here. Clients take turns by the work that they have had,
 * over their weight. A client's requests go by rank, except that a rank which has gone unserved
 * for too long goes first. Within a rank they go in sweeps across the disk.
 *
 * Requests are reordered, as the disk itself may do. The engine never has two in flight whose
 * order matters, and a flush covers only writes that have ended.
 */
#pragma once

#include "backing/io/io.h"
#include "backing/io/share.h"

/* `neighbour` is a device on the same physical disk, or NULL. Without memory nothing waits. */
void scheduler_join(struct device *device, const struct device *neighbour);
/* Nothing of the device's may be waiting or in flight. */
void scheduler_leave(struct device *device);
void scheduler_set_share(struct device *device, const struct disk_share *share);
/* Call it every IO_TICK_NS. `depth` is DEPTH_AUTO, DEPTH_OFF or a number of requests. */
void scheduler_tick(struct device *device, uint32_t depth);
void scheduler_get_stats(const struct device *device, struct queue_stats *stats);

/* For io.c: a request with a rank has arrived, and has ended. */
void scheduler_add(struct io *io);
void scheduler_end(const struct io *io);
