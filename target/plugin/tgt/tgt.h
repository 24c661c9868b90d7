/*
 * The plugin's folders, each of which calls only those below it:
 *
 *   tgt/hooks/  what tgtd calls: the back end's entry points and the handlers put in its tables
 *   control/    the socket on which dssadm is answered
 *   command/    SCSI tasks and the steps of each command; writes struct scsi_task
 *   lun/        LUNs and the caches that they share; writes struct lun and struct shared_cache
 *   tgt/        what the plugin calls: tgtd's loop, connections, logical units and replies
 *
 * Only tgt/ and its hooks depend on how tgtd works inside, so they are what a new release of tgt
 * can break. The rest use no more than any back end does: a command's buffers, a unit's geometry,
 * lists and event registration. All of it runs on tgtd's one thread, except a cache's open and
 * close.
 *
 * This file brings in tgt's headers, which include neither what they need nor each other.
 */
#pragma once

#include <inttypes.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <stdio.h>
#include <sys/epoll.h>
#include <sys/queue.h>

/* The engine's headers bring in the C library's lists, and tgt has a macro of the same name. */
#undef LIST_HEAD

#include <list.h>
#include <tgtd.h>
#include <util.h>
#include <target.h>
#include <driver.h>
#include <scsi.h>
#include <spc.h>

/* One line in tgtd's log. */
#define plugin_log(format, ...) log_error("dss: " format "\n", ##__VA_ARGS__)
