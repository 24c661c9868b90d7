/*
 * While a cache opens its I/O blocks, and no watchdog ticks. So a watched member does that I/O on
 * other threads, and can be given up as hung. Its I/O fails with -ETIMEDOUT from then on.
 */
#pragma once

#include "backing/io/io.h"

struct member;

/* All zeros is a member that is not watched. */
struct patience {
	struct io_queue queue; /* the device's, while it is watched */
	struct io_queue_operations operations;
	struct io_queue *below;
	bool expendable; /* until it belongs to a mirror; then its partner must answer */
	_Atomic bool given_up;
	_Atomic unsigned int in_flight; /* the member must not be closed until this is 0 */
};

void patience_watch(struct member *member, bool expendable);
/* Before any I/O that does not block. */
void patience_unwatch(struct member *member);
