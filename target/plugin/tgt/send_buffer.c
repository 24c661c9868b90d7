#include "target/plugin/tgt/send_buffer.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>

static bool reserve(struct send_buffer *buffer, size_t length)
{
	size_t held = send_buffer_length(buffer);

	if (buffer->start) {
		memmove(buffer->bytes, buffer->bytes + buffer->start, held);
		buffer->start = 0;
		buffer->end = held;
	}
	if (2 * (held + length) <= buffer->size)
		return true;

	uint8_t *grown = realloc(buffer->bytes, 2 * (held + length));

	if (!grown)
		return false;
	buffer->bytes = grown;
	buffer->size = 2 * (held + length);
	return true;
}

bool send_buffer_add(struct send_buffer *buffer, const void *bytes, size_t length)
{
	if (!length)
		return true;
	if (buffer->end + length > buffer->size && !reserve(buffer, length))
		return false;
	memcpy(buffer->bytes + buffer->end, bytes, length);
	buffer->end += length;
	return true;
}

ptrdiff_t send_buffer_send(struct send_buffer *buffer, int descriptor, void *more, size_t length)
{
	size_t held = send_buffer_length(buffer);
	struct iovec parts[] = { { held ? buffer->bytes + buffer->start : NULL, held },
				 { more, length } };
	struct msghdr message = { .msg_iov = parts, .msg_iovlen = 2 };
	ssize_t count = held + length ? sendmsg(descriptor, &message, MSG_NOSIGNAL) : 0;

	if (count < 0)
		return errno == EAGAIN || errno == EINTR ? 0 : -1;
	if ((size_t)count < held) {
		buffer->start += count;
		return 0;
	}
	buffer->start = 0;
	buffer->end = 0;
	return count - (ssize_t)held;
}

void send_buffer_release(struct send_buffer *buffer)
{
	free(buffer->bytes);
	*buffer = (struct send_buffer){ 0 };
}
