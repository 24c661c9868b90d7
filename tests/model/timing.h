/*
 * How long a modelled device takes over one request. It depends only on the request and on where
 * the one before it ended, so busy time does not change with the load on the machine.
 *
 * The disk is a 15,000 rpm drive with its write cache off: seeks average 3.4 ms for reads and
 * 3.9 ms for writes, half a revolution takes 2 ms, and data moves at 204 MB/s on the outer tracks
 * and 122 MB/s on the inner. The SSD is the one in Table 2 of the hStorage-DB paper.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

enum access_kind {
	ACCESS_READ,
	ACCESS_WRITE,
	ACCESS_FLUSH,
	ACCESS_TRIM, /* a hole or zeros: bookkeeping, which moves no data */
	ACCESS_KINDS,
};

struct access {
	enum access_kind kind;
	uint64_t offset, length;
};

struct timing {
	bool rotating;
	uint64_t stroke; /* the bytes that span the platter; the image is its outer part */
	uint64_t head;	 /* where the last transfer ended */
	uint64_t seeks;
	double seek_saving; /* the share of positioning time that a quicker disk is spared */
};

/* Returns nanoseconds, and moves the head. */
uint64_t timing_serve(struct timing *timing, const struct access *access);
