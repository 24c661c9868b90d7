#include "target/plugin/linger.h"

#include <netinet/in.h>
#include <netinet/tcp.h>

#include "target/plugin/tgt.h"

#define PATIENCE_MS 60000

static void send_rest(int descriptor, int events, void *context)
{
	struct outbox *rest = context;

	(void)events;
	if (outbox_send(rest, descriptor, NULL, 0) >= 0 && outbox_length(rest))
		return;
	/* Closing over unread input would reset the connection, and drop what was just sent. */
	recv(descriptor, NULL, INT_MAX, MSG_TRUNC | MSG_DONTWAIT);
	tgt_event_del(descriptor);
	close(descriptor);
	outbox_release(rest);
	free(rest);
}

void linger_send(int descriptor, struct outbox *outbox)
{
	if (!outbox_length(outbox))
		return;

	unsigned int patience = PATIENCE_MS;
	struct outbox *rest = malloc(sizeof(*rest));
	int copy = fcntl(descriptor, F_DUPFD_CLOEXEC, 0);

	if (rest && copy >= 0 &&
	    !setsockopt(copy, IPPROTO_TCP, TCP_USER_TIMEOUT, &patience, sizeof(patience)) &&
	    !tgt_event_add(copy, EPOLLOUT, send_rest, rest)) {
		*rest = *outbox;
		*outbox = (struct outbox){ 0 };
		return;
	}
	if (copy >= 0)
		close(copy);
	free(rest);
}
