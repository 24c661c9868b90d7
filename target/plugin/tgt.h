/* tgt's headers, which include neither what they need nor each other. */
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
