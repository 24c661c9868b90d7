/*
 * Decides when tgtd's loop keeps looking for events instead of sleeping. Waking a core takes longer
 * than a hit does, and a host that sends one request at a time waits for that twice in each.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

/* Start from all zeros. */
struct busy_poll {
	uint64_t limit_ns;     /* of the latest command's LUN */
	unsigned int commands; /* under way */
	bool answered;	       /* since the loop last ran out of work */

	enum {
		AWAIT_NOTHING,
		AWAIT_DEVICE,
		AWAIT_HOST,
		AWAIT_KINDS
	} awaited;
	uint8_t credit[AWAIT_KINDS]; /* rises with each wait within the limit, and falls otherwise
				      */
	uint64_t idle_since_ns, paused_until_ns;
};

void busy_poll_begin_command(struct busy_poll *poll, uint64_t limit_ns);
void busy_poll_end_command(struct busy_poll *poll);

void busy_poll_found_work(struct busy_poll *poll, uint64_t now_ns);
/* The loop offered its core to others from `from_ns` until now. */
void busy_poll_yielded(struct busy_poll *poll, uint64_t from_ns, uint64_t now_ns);
/* The loop has no work. True if it should look again at once. */
bool busy_poll_goes_on(struct busy_poll *poll, uint64_t now_ns);
