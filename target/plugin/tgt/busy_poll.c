#include "target/plugin/tgt/busy_poll.h"

#include <sys/param.h>

#include "common/clock.h"

/* Polling stops after this many long waits in a row, and starts again after one short one. */
#define MOST_CREDIT 3
/*
 * A yield this long means that another program wants the core. A sleeper is woken ahead of such a
 * program and a poller is not, so polling pauses for a multiple of the time that was lost.
 */
#define DISPLACED_NS (100 * NS_PER_US)
#define PAUSE_FACTOR 64
#define LONGEST_PAUSE_NS NS_PER_SECOND

void busy_poll_begin_command(struct busy_poll *poll, uint64_t limit_ns)
{
	poll->limit_ns = limit_ns;
	poll->commands++;
}

void busy_poll_end_command(struct busy_poll *poll)
{
	poll->commands--;
	poll->answered = true;
}

void busy_poll_yielded(struct busy_poll *poll, uint64_t from_ns, uint64_t now_ns)
{
	if (now_ns - from_ns >= DISPLACED_NS)
		poll->paused_until_ns =
			now_ns + MIN(PAUSE_FACTOR * (now_ns - from_ns), LONGEST_PAUSE_NS);
}

void busy_poll_found_work(struct busy_poll *poll, uint64_t now_ns)
{
	uint8_t *credit = &poll->credit[poll->awaited];

	if (now_ns - poll->idle_since_ns < poll->limit_ns)
		*credit += *credit < MOST_CREDIT;
	else
		*credit -= *credit > 0;
	poll->idle_since_ns = 0;
}

bool busy_poll_goes_on(struct busy_poll *poll, uint64_t now_ns)
{
	if (!poll->idle_since_ns) {
		poll->idle_since_ns = now_ns;
		poll->awaited = poll->commands	 ? AWAIT_DEVICE
				: poll->answered ? AWAIT_HOST
						 : AWAIT_NOTHING;
		poll->answered = false;
	}
	return poll->awaited != AWAIT_NOTHING && poll->credit[poll->awaited] &&
	       now_ns - poll->idle_since_ns < poll->limit_ns && now_ns >= poll->paused_until_ns;
}
