#include "capture/control/channel.h"

#include <errno.h>
#include <poll.h>
#include <sys/socket.h>

#include "capture/writer/writer.h"
#include "common/macros.h"

#define TRANSFER_SIZE (128U << 10)
#define CANCEL_POLL_MS 100

int channel_flush(struct control_channel *channel)
{
	for (size_t sent = 0; sent < channel->out.size;) {
		ssize_t count = send(channel->fd, (char *)channel->out.data + sent,
				     channel->out.size - sent, MSG_NOSIGNAL);

		if (count < 0 && errno != EINTR)
			return -errno;
		sent += MAX(count, 0);
	}
	channel->out.size = 0;
	return 0;
}

int channel_put(struct control_channel *channel, enum control_frame_type type, const void *first,
		size_t first_length, const void *second, size_t second_length)
{
	struct frame_header header = { type, first_length + second_length };

	if (!array_reserve(&channel->out, sizeof(header) + header.length))
		return -ENOMEM;
	array_append(&channel->out, &header, sizeof(header));
	array_append(&channel->out, first, first_length);
	array_append(&channel->out, second, second_length);
	return channel->out.size >= TRANSFER_SIZE ? channel_flush(channel) : 0;
}

int channel_send_json(struct control_channel *channel, json_t *json)
{
	char *text = json ? json_dumps(json, JSON_COMPACT) : NULL;
	int result = text ? channel_put(channel, FRAME_JSON, text, strlen(text), NULL, 0) : -ENOMEM;

	json_decref(json);
	free(text);
	return result ? result : channel_flush(channel);
}

int channel_put_packet(struct control_channel *channel, const struct packet *packet)
{
	struct packet_frame frame = { packet->time, packet->wire_length, packet->link_type };

	return channel_put(channel, FRAME_PACKET, &frame, sizeof(frame), packet->data,
			   packet->captured_length);
}

bool packet_of_frame(const struct control_frame *frame, struct packet *packet)
{
	struct packet_frame header;

	if (frame->length < sizeof(header) || frame->length - sizeof(header) > PACKET_MAX_LENGTH)
		return false;
	memcpy(&header, frame->bytes, sizeof(header));
	*packet = (struct packet){ .data = frame->bytes + sizeof(header),
				   .time = header.time,
				   .captured_length = frame->length - sizeof(header),
				   .wire_length = header.wire_length,
				   .link_type = header.link_type };
	return (uint64_t)header.time <= PACKET_MAX_TIME;
}

static int await_input(const struct control_channel *channel)
{
	struct pollfd watch = { .fd = channel->fd, .events = POLLIN };

	while (channel->cancel.requested) {
		if (channel->cancel.requested(channel->cancel.context))
			return -ECANCELED;
		if (poll(&watch, 1, CANCEL_POLL_MS) > 0)
			break;
	}
	return 0;
}

/* Makes sure that so many bytes wait to be taken. */
static int fill(struct control_channel *channel, size_t length)
{
	struct array *in = &channel->in;

	if (in->size - channel->taken >= length)
		return 0;
	if (channel->taken)
		memmove(in->data, (char *)in->data + channel->taken, in->size - channel->taken);
	in->size -= channel->taken;
	channel->taken = 0;
	while (in->size < length) {
		void *room = array_reserve(in, TRANSFER_SIZE);
		int result = room ? await_input(channel) : -ENOMEM;
		ssize_t count;

		if (result)
			return result;
		count = recv(channel->fd, room, TRANSFER_SIZE, 0);
		if (!count || (count < 0 && errno != EINTR))
			return count ? -errno : -ECONNRESET;
		in->size += MAX(count, 0);
	}
	return 0;
}

int channel_receive(struct control_channel *channel, size_t limit, struct control_frame *frame)
{
	struct frame_header header;
	int result = fill(channel, sizeof(header));

	if (result)
		return result;
	memcpy(&header, (char *)channel->in.data + channel->taken, sizeof(header));
	if (header.length > limit)
		return -EMSGSIZE;
	result = fill(channel, sizeof(header) + header.length);
	if (result)
		return result;
	*frame = (struct control_frame){ header.type, header.length,
					 (uint8_t *)channel->in.data + channel->taken +
						 sizeof(header) };
	channel->taken += sizeof(header) + header.length;
	return 0;
}

void channel_free(struct control_channel *channel)
{
	array_free(&channel->in);
	array_free(&channel->out);
}

static const char *const actions[] = { [STREAM_ADD] = "add",
				       [STREAM_SET] = "set",
				       [STREAM_ADD_OR_SET] = "add-or-set",
				       [STREAM_REMOVE] = "remove",
				       [STREAM_REINDEX] = "reindex",
				       [STREAM_RELEASE] = "release" };

json_t *stream_change_encode(const struct archive_stream_change *change)
{
	json_int_t guarantee = (json_int_t)MIN(change->guarantee, INT64_MAX);

	return json_pack("{ss ss so* ss*}", "action", actions[change->action], "name", change->name,
			 "guarantee", change->has_guarantee ? json_integer(guarantee) : NULL,
			 "keys", change->keys);
}

int stream_change_decode(json_t *json, struct archive_stream_change *change, struct error *error)
{
	json_int_t guarantee = -1;
	const char *action;

	*change = (struct archive_stream_change){ 0 };
	if (json_unpack(json, "{ss ss s?I s?s}", "action", &action, "name", &change->name,
			"guarantee", &guarantee, "keys", &change->keys))
		return error_set(error, -EINVAL, "the change of a stream is malformed");
	change->has_guarantee = guarantee >= 0;
	change->guarantee = MAX(guarantee, 0);
	for (size_t i = 0; i < ARRAY_LENGTH(actions); i++) {
		change->action = i;
		if (!strcmp(action, actions[i]))
			return 0;
	}
	return error_set(error, -EINVAL, "'%.40s' is no change of a stream", action);
}
