/*
 * Finds a block of little worth without keeping blocks in order. A random sample gives the price of
 * a slot: the worth that only the cheapest few per cent of the blocks fall short of. A hand goes
 * round the slots to the next such block, so blocks that came together tend to leave together.
 */
#pragma once

#include "backing/policy/internal.h"

/* The next block that `newcomer` may replace, within caps and reservations. Bounded work. */
struct candidate search_victim(struct policy *policy, struct policy_block newcomer);
/* What a slot is worth now; 0 while some are free. */
float search_price(const struct policy *policy);
