/*
 * Tells from a device's requests whether it keeps up. A device *lags* when others should stop
 * waiting for it, and is *hung* when an operator should hear of it. Both end by themselves.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

/* All zeros is a device with nothing in flight. */
struct watchdog {
	uint32_t in_flight;
	uint32_t lengthy;     /* of those, how many may take long on a sound device */
	uint64_t progress_ns; /* when it last answered, or last had nothing to answer */
	uint64_t cutoff_ns;
	uint32_t before_cutoff; /* requests in flight since then, lengthy ones apart */
	bool lagging, hung;
	uint64_t hung_ns; /* since when */
};

static inline void watchdog_started(struct watchdog *watchdog, uint64_t now_ns, bool lengthy)
{
	if (!watchdog->in_flight++)
		watchdog->progress_ns = now_ns;
	watchdog->lengthy += lengthy;
	watchdog->before_cutoff += !lengthy && now_ns <= watchdog->cutoff_ns;
}

static inline void watchdog_ended(struct watchdog *watchdog, uint64_t started_ns, uint64_t now_ns,
				  bool lengthy)
{
	watchdog->in_flight--;
	watchdog->lengthy -= lengthy;
	watchdog->before_cutoff -= !lengthy && started_ns <= watchdog->cutoff_ns;
	watchdog->progress_ns = now_ns;
}

/* Brings `lagging` and `hung` up to date. No request may have started after `now_ns`. */
void watchdog_check(struct watchdog *watchdog, uint64_t now_ns);
