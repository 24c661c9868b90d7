#include "target/plugin/tgt/send_buffer.h"

#include <errno.h>
#include <limits.h>
#include <stdlib.h>
#include <string.h>
#include <sys/param.h>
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

/* Leaves out the first `skip` bytes. */
static bool add_rest(struct send_buffer *buffer, const struct iovec *parts, int count, size_t skip)
{
	for (int i = 0; i < count; i++) {
		size_t skipped = MIN(skip, parts[i].iov_len);

		skip -= skipped;
		if (!send_buffer_add(buffer, (uint8_t *)parts[i].iov_base + skipped,
				     parts[i].iov_len - skipped))
			return false;
	}
	return true;
}

bool send_buffer_add_parts(struct send_buffer *buffer, const struct iovec *parts, int count)
{
	return add_rest(buffer, parts, count, 0);
}

bool send_buffer_send(struct send_buffer *buffer, int descriptor, const struct iovec *parts,
		      int count)
{
	size_t held = send_buffer_length(buffer);
	struct iovec all[IOV_MAX];
	struct msghdr message = { .msg_iov = all, .msg_iovlen = 1 + count };

	if (!held && !count)
		return true;
	all[0] = (struct iovec){ held ? buffer->bytes + buffer->start : NULL, held };
	for (int i = 0; i < count; i++)
		all[1 + i] = parts[i];

	ssize_t result = sendmsg(descriptor, &message, MSG_NOSIGNAL);
	size_t sent = MAX(result, 0);

	if (result < 0 && errno != EAGAIN && errno != EINTR)
		return false;
	buffer->start += MIN(sent, held);
	if (sent >= held)
		buffer->start = buffer->end = 0;
	return add_rest(buffer, parts, count, sent - MIN(sent, held));
}

void send_buffer_release(struct send_buffer *buffer)
{
	free(buffer->bytes);
	*buffer = (struct send_buffer){ 0 };
}
