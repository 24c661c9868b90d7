/* A modelled drive's queue, counters and injected faults. It serves one request at a time. */
#pragma once

#include <stddef.h>
#include <stdio.h>

#include "tests/model/timing.h"

#define DRIVE_MOST_FAULTS 32

struct drive_request {
	struct drive_request *next;
	struct access access;
	uint64_t arrived_ns;
	/* `fault` is 0, or the errno to answer with instead of doing the request. */
	void (*finish)(struct drive_request *request, int fault);
};

struct drive_fault {
	unsigned int kinds; /* a bit for each access_kind */
	int code;
	uint64_t offset, length;
	uint64_t skip, times; /* so many matches pass, then so many fail */
};

struct drive {
	struct timing timing;
	double scale;	      /* real time for each unit of modelled time; 0 never waits */
	uint64_t until_stall; /* requests, or 0 */
	bool stalled, cannot_discard;
	struct drive_request *queue, *active;
	uint64_t free_ns; /* when the active request ends, or the last one did */
	struct drive_fault faults[DRIVE_MOST_FAULTS];
	size_t fault_count;
	uint64_t requests[ACCESS_KINDS], bytes[ACCESS_KINDS], busy_ns, failed, waiting;
};

void drive_submit(struct drive *drive, struct drive_request *request, uint64_t now_ns);
/* Finishes what is due. Returns when to call again, or 0 if only a request or a command matters. */
uint64_t drive_advance(struct drive *drive, uint64_t now_ns);
/*
 * One of: scale FACTOR; stall; resume; fail KINDS ERRNO OFFSET LENGTH SKIP TIMES; heal; reset;
 * nodiscard.
 */
bool drive_command(struct drive *drive, const char *text);
/* The counters, as JSON. */
void drive_report(const struct drive *drive, FILE *out);
