/*
 * A question put to one monitor: the receiving half of reply.h. However it ends, a call has either
 * the monitor's whole result or the reason why not.
 */
#pragma once

#include "capture/cluster/link.h"
#include "capture/query/archive.h"

#define CALL_WINDOW 4 /* frames on their way at once */

struct call {
	struct nats_link *link;
	const struct monitor_name *name;
	natsSubscription *inbox;
	struct subject credit_subject; /* empty until the monitor first answers */
	struct delivery delivery;
	struct cursor packets; /* what is left of the frame in the delivery */
	struct array pieces;   /* of what came in several frames */
	uint64_t sequence;     /* of the next frame */
	int64_t heard_ms, credited_ms;

	bool mixed_links;
	uint64_t packet_count;
	struct packet packet; /* the latest */
	const char *stream;

	bool stopped; /* by the client, which waits only for the report */
	bool ended;
	json_t *result;	      /* if it ended well */
	struct error failure; /* and if not */
};

/* The name is borrowed. */
void call_start(struct call *call, struct nats_link *link, const struct monitor_name *name,
		const struct message *question);
/* Waits for the monitor's first sign of life, and sends the list that the question announced. */
void call_send_list(struct call *call, const char *list);
/* Returns 1 with the next packet in the call, 0 once it has ended, or -ECANCELED. */
int call_next(struct call *call, const struct archive_cancel *cancel);
/* Tells a monitor whose turn in the merge has not come that the client is still reading. */
void call_remind(struct call *call);
/* Asks for no more packets, but for the report. call_next() then waits for the end. */
void call_stop(struct call *call);
/* Cancels it if it has not ended. Takes one that is all zeros. */
void call_close(struct call *call);
