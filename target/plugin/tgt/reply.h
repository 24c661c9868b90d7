/*
 * Keeps tgtadm waiting for work that outlasts its request, while tgtd goes on serving.
 *
 * tgtd answers as soon as a back end returns. That answer is caught here, and passed on when the
 * last hold on it is released. If its time runs out first, tgtadm prints what each hold is waiting
 * for. All requests draw on one time budget, so that no number of slow devices outlasts systemd's
 * start.
 */
#pragma once

#include "common/error.h"
#include "target/plugin/tgt/tgt.h"

/* All zeros when it holds nothing. Every function below that is given it, but reply_hold(), then
 * does nothing. */
struct reply_hold {
	struct list_head link;
	struct held_reply *reply;
	struct error pending;
};

/* Only while tgtd carries out a request. Whatever it held before is let go. */
void reply_hold(struct reply_hold *hold, const char *name, const char *pending);
/* Has it wait however long the work takes, unless it is part of starting or stopping tgt. */
void reply_lift_limit(const struct reply_hold *hold);
/* Has `other` hold the same reply. */
void reply_share(const struct reply_hold *hold, struct reply_hold *other, const char *name,
		 const char *pending);
/* Adds a line for tgtadm to print if it succeeds. */
void reply_say(const struct reply_hold *hold, const char *name, const char *message);
/* The same, and in the log too, for the request that tgtd is carrying out. */
void reply_tell(const char *name, const char *message);
void reply_fail(const struct reply_hold *hold);
void reply_release(struct reply_hold *hold);

static inline bool reply_is_held(const struct reply_hold *hold)
{
	return hold->reply != NULL;
}
