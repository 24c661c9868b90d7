#include "target/plugin/tgt/linger.h"

#include <netinet/in.h>
#include <netinet/tcp.h>

#include "target/plugin/tgt/tgt.h"

#define TIMEOUT_MS 60000

static void send_rest(int descriptor, int events, void *context)
{
	struct send_buffer *rest = context;

	(void)events;
	if (send_buffer_send(rest, descriptor, NULL, 0) && send_buffer_length(rest))
		return;
	/* Closing over unread input would reset the connection, and drop what was just sent. */
	recv(descriptor, NULL, INT_MAX, MSG_TRUNC | MSG_DONTWAIT);
	tgt_event_del(descriptor);
	close(descriptor);
	send_buffer_release(rest);
	free(rest);
}

void linger_send(int descriptor, struct send_buffer *buffer)
{
	if (!send_buffer_length(buffer))
		return;

	unsigned int timeout = TIMEOUT_MS;
	struct send_buffer *rest = malloc(sizeof(*rest));
	int copy = fcntl(descriptor, F_DUPFD_CLOEXEC, 0);

	if (rest && copy >= 0 &&
	    !setsockopt(copy, IPPROTO_TCP, TCP_USER_TIMEOUT, &timeout, sizeof(timeout)) &&
	    !tgt_event_add(copy, EPOLLOUT, send_rest, rest)) {
		*rest = *buffer;
		*buffer = (struct send_buffer){ 0 };
		return;
	}
	if (copy >= 0)
		close(copy);
	free(rest);
}
