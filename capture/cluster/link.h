/*
 * One connection to NATS, in the project's terms: messages, -errno and errors that give advice.
 *
 * A link never reconnects. Whoever wants to outlast the server opens another and starts over, so
 * there is one way to recover and nothing half delivered. Many threads may share a link.
 */
#pragma once

#include <nats/nats.h>

#include "capture/cluster/subject.h"

#define LINK_RETIRED 16

struct nats_link {
	const struct cluster_settings *settings; /* borrowed */
	natsConnection *connection;
	jsCtx *jetstream;
	natsSubscription *retired[LINK_RETIRED];
	unsigned int retirements;
};

/* Loads the certificates, so that a fault shows before any connecting. Borrows the settings. */
int link_prepare(const struct cluster_settings *settings, natsOptions **options,
		 struct error *error);
int link_open(struct nats_link *link, const struct cluster_settings *settings, natsOptions *options,
	      struct error *error);
bool link_is_up(const struct nats_link *link);
/* Ends every wait on the link, from any thread. It must still be closed. */
void link_break(struct nats_link *link);
void link_close(struct nats_link *link);

/* Explains the failure of the library call just made. `doing` follows "cannot". */
int link_failure(const struct nats_link *link, natsStatus status, const char *doing,
		 struct error *error);

/* -EACCES, in the server's words, once it has refused this link a subject. */
int link_check_permissions(const struct nats_link *link, struct error *error);

/* `reply` may be NULL. */
int link_send(struct nats_link *link, const char *subject, const char *reply,
	      const struct message *message, struct error *error);
/* A NULL subject makes a private inbox, which natsSubscription_GetSubject() names. */
int link_listen(struct nats_link *link, const char *subject, natsSubscription **subscription,
		struct error *error);
/*
 * Takes the place of natsSubscription_Destroy() on a link that is not broken. The reading thread of
 * libnats 3.4 keeps no reference to a subscription while it delivers to it, and would crash.
 */
void link_unlisten(struct nats_link *link, natsSubscription *subscription);

/* A message that points into the library's buffer. All zeros is none. */
struct delivery {
	natsMsg *raw;
	struct message message;
};

/*
 * Replaces the delivery with the next one. -ETIMEDOUT; -ENOENT if nobody listens to what was sent
 * with this inbox as its reply; -ENOTCONN; or as message_decode(), with `raw` set.
 */
int link_receive(natsSubscription *subscription, int64_t timeout_ms, enum message_kind kind,
		 struct delivery *delivery);
void delivery_release(struct delivery *delivery);

static inline int64_t link_clock_ms(void)
{
	return (int64_t)(clock_monotonic_ns() / NS_PER_MS);
}
