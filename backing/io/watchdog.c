#include "backing/io/watchdog.h"

#include "common/clock.h"

/* With no answer at all, and for one request while others are answered. */
#define LAGGING_SILENCE_NS (250 * NS_PER_MS)
#define LAGGING_REQUEST_NS NS_PER_SECOND
#define HUNG_SILENCE_NS (5 * NS_PER_SECOND)
#define HUNG_REQUEST_NS (30 * NS_PER_SECOND)
/* With nothing in flight but zeroing or the like. */
#define HUNG_LENGTHY_NS (120 * NS_PER_SECOND)

void watchdog_check(struct watchdog *watchdog, uint64_t now_ns)
{
	if (!watchdog->before_cutoff) {
		watchdog->cutoff_ns = now_ns;
		watchdog->before_cutoff = watchdog->in_flight - watchdog->lengthy;
	}

	uint64_t silence = watchdog->in_flight ? now_ns - watchdog->progress_ns : 0;
	uint64_t oldest = now_ns - watchdog->cutoff_ns;

	if (!watchdog->hung)
		watchdog->hung_ns = now_ns;
	watchdog->lagging = silence >= LAGGING_SILENCE_NS || oldest >= LAGGING_REQUEST_NS;
	watchdog->hung = oldest >= HUNG_REQUEST_NS || silence >= HUNG_LENGTHY_NS ||
			 (silence >= HUNG_SILENCE_NS && oldest >= HUNG_SILENCE_NS);
}
