/*
 * Answers other machines' questions from this monitor's archive, a thread for each.
 *
 * An answer is a numbered series of frames, sent no further ahead than the client's credit. Work
 * ends when the client cancels, vanishes, or gives no credit for a long time.
 */
#pragma once

#include "capture/cluster/link.h"
#include "capture/query/archive.h"

#define RESPONDER_MOST_QUESTIONS 8

struct responder;

/* Stop the responder even if this fails. */
int responder_start(struct nats_link *link, const struct monitor_name *name,
		    struct archive *archive, struct responder **responder, struct error *error);
/* {"answered", "running", "cancelled", "refused"}, since it started. */
/* How many questions it is answering. */
int responder_running(struct responder *responder);
json_t *responder_status(struct responder *responder);
/* Break the link first. Takes NULL. */
void responder_stop(struct responder *responder);
