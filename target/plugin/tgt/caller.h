/*
 * The connections of the tgtadm processes that are talking to tgtd. tgtd does not tell a back end
 * who asks, so they are looked up in /proc, among the descriptors that its event loop watches.
 */
#pragma once

#include "target/plugin/tgt/tgt.h"

#define CALLERS_MAX 64

struct caller {
	int descriptor;
	bool answered; /* tgtd has carried out its request, and waits to send the result */
	struct event_data *event;
};

struct callers {
	size_t count;
	struct caller list[CALLERS_MAX];
};

void callers_find(struct callers *callers);
/* Is the request that is being carried out one of tgt-admin's? */
bool caller_is_tgt_admin(void);
/* Or of Pacemaker's resource agent? */
bool caller_is_pacemaker(void);
