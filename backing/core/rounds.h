/* An operation that runs once at a time, where each round serves all who asked before it began. */
#pragma once

#include <errno.h>
#include <stdbool.h>
#include <stdint.h>

struct rounds {
	uint64_t wanted, started, ended, failed;
	int error;
};

/* Returns a ticket for rounds_result(). */
static inline uint64_t rounds_request(struct rounds *rounds)
{
	rounds->wanted = rounds->started + 1;
	return rounds->wanted;
}

static inline bool rounds_due(const struct rounds *rounds)
{
	return rounds->wanted > rounds->started && rounds->started == rounds->ended;
}

static inline bool rounds_idle(const struct rounds *rounds)
{
	return rounds->wanted <= rounds->ended;
}

static inline void rounds_end(struct rounds *rounds, int result)
{
	rounds->ended++;
	if (result) {
		rounds->failed = rounds->ended;
		rounds->error = result;
	}
}

/* -EINPROGRESS until the round has ended. Ticket 0 stands for nothing to wait for. */
static inline int rounds_result(const struct rounds *rounds, uint64_t ticket)
{
	if (rounds->ended < ticket)
		return -EINPROGRESS;
	return ticket && rounds->failed >= ticket ? rounds->error : 0;
}
