/*
 * Where reading around pays (around.h), `adaptive` treats an aligned extent as it would one large
 * block. A miss fetches all of it, a use of any block is a use of all, and its worth is the seeks
 * that it saves, shared among its blocks. So extents stay and leave whole, and a scan finds no
 * scattered hits that would save it nothing.
 */
#pragma once

#include "backing/policy/internal.h"

uint16_t extents_to_fetch(const struct policy *policy, const struct policy_access *access);
/*
 * For every block of every access; `slot` is POLICY_NO_SLOT for a miss. Returns the level of the
 * block's extent, or -1 if the block is to be judged alone.
 */
int extents_observe(struct policy *policy, const struct policy_access *access, uint32_t slot);
