/* The sending half of an answer: frames, credit and signs of life. call.h is the other half. */
#pragma once

#include <jansson.h>

#include "capture/cluster/link.h"

/* No monitor at work is silent for longer. */
#define REPLY_ALIVE_MS 400

struct cluster_reply {
	struct nats_link *link;
	const char *subject;
	natsSubscription *credits;
	struct array pending; /* the next frame's tail */
	struct array list;    /* what has come of the question's */
	size_t list_size;
	size_t frame_size;
	uint64_t sequence;
	uint64_t limit;
	int64_t sent_ms, heard_ms, looked_ms;
	bool mixed_links; /* the caller's to set */
	bool cancelled;
	bool reports_if_stopped;
	bool stopped; /* the client wants no more packets, but the report */
};

/* `subject` is borrowed. Close the reply even if this fails. */
int reply_open(struct cluster_reply *reply, struct nats_link *link, const char *subject,
	       const struct question *question);
/* Waits for a list of this size, and ends it with a zero. -ECANCELED if it does not come. */
int reply_receive_list(struct cluster_reply *reply, size_t size);
/* Waits while the client is behind. -ECANCELED once it has gone. */
int reply_add_packet(struct cluster_reply *reply, const struct packet *packet, const char *stream);
/* Call often during long work: sends what waits, or a sign of life. Fits struct archive_cancel. */
bool reply_is_cancelled(void *reply);
/* Ends the answer with a document, which it takes over. */
int reply_finish(struct cluster_reply *reply, json_t *document);
void reply_close(struct cluster_reply *reply);

/* A whole answer that is only an error. Needs no credit and never waits. */
void reply_refuse(struct nats_link *link, const char *subject, const char *reason);
