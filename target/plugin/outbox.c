#include "target/plugin/outbox.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>

static bool make_room(struct outbox *outbox, size_t length)
{
	size_t held = outbox_length(outbox);

	if (outbox->start) {
		memmove(outbox->bytes, outbox->bytes + outbox->start, held);
		outbox->start = 0;
		outbox->end = held;
	}
	if (2 * (held + length) <= outbox->size)
		return true;

	uint8_t *grown = realloc(outbox->bytes, 2 * (held + length));

	if (!grown)
		return false;
	outbox->bytes = grown;
	outbox->size = 2 * (held + length);
	return true;
}

bool outbox_add(struct outbox *outbox, const void *bytes, size_t length)
{
	if (!length)
		return true;
	if (outbox->end + length > outbox->size && !make_room(outbox, length))
		return false;
	memcpy(outbox->bytes + outbox->end, bytes, length);
	outbox->end += length;
	return true;
}

ptrdiff_t outbox_send(struct outbox *outbox, int descriptor, void *more, size_t length)
{
	size_t held = outbox_length(outbox);
	struct iovec parts[] = { { held ? outbox->bytes + outbox->start : NULL, held },
				 { more, length } };
	struct msghdr message = { .msg_iov = parts, .msg_iovlen = 2 };
	ssize_t count = held + length ? sendmsg(descriptor, &message, MSG_NOSIGNAL) : 0;

	if (count < 0)
		return errno == EAGAIN || errno == EINTR ? 0 : -1;
	if ((size_t)count < held) {
		outbox->start += count;
		return 0;
	}
	outbox->start = 0;
	outbox->end = 0;
	return count - (ssize_t)held;
}

void outbox_release(struct outbox *outbox)
{
	free(outbox->bytes);
	*outbox = (struct outbox){ 0 };
}
