#include "capture/cluster/reply.h"

#include <errno.h>

#include "capture/query/archive.h"
#include "common/macros.h"

#define LEAST_FRAME_SIZE 1024
#define MOST_FRAME_SIZE (256 << 10)
/* A client that reads nothing for this long has its thread taken back. */
#define MOST_STALL_MS (30 * 60 * 1000)
#define LOOK_PERIOD_MS 20
#define MOST_LIST_WAIT_MS (2 * 60 * 1000)

int reply_open(struct cluster_reply *reply, struct nats_link *link, const char *subject,
	       const struct question *question)
{
	size_t most = MIN(natsConnection_GetMaxPayload(link->connection) / 2, MOST_FRAME_SIZE);
	size_t wished = MAX(question->frame_size, LEAST_FRAME_SIZE);

	*reply = (struct cluster_reply){ .link = link,
					 .subject = subject,
					 .frame_size = MIN(wished, most),
					 .limit = MAX(question->window, 1),
					 .reports_if_stopped = question->reports_if_stopped };
	return link_listen(link, NULL, &reply->credits, NULL);
}

void reply_close(struct cluster_reply *reply)
{
	link_unlisten(reply->link, reply->credits);
	array_free(&reply->pending);
	array_free(&reply->list);
}

/* Each frame asks for a reply, so the server itself says when the client has vanished. */
static int send_frame(struct cluster_reply *reply, enum frame_type type, const void *bytes,
		      size_t length)
{
	struct message message = { .kind = MESSAGE_FRAME,
				   .frame = { reply->sequence, type, reply->mixed_links },
				   .tail = bytes,
				   .tail_length = length };

	reply->sequence += type != FRAME_ALIVE;
	reply->sent_ms = link_clock_ms();
	if (link_send(reply->link, reply->subject, natsSubscription_GetSubject(reply->credits),
		      &message, NULL))
		reply->cancelled = true;
	return reply->cancelled ? -ECANCELED : 0;
}

static void take_credits(struct cluster_reply *reply, int64_t timeout_ms)
{
	struct delivery delivery = { 0 };
	int result;

	while (!reply->cancelled &&
	       (result = link_receive(reply->credits, timeout_ms, MESSAGE_CREDIT, &delivery)) !=
		       -ETIMEDOUT) {
		if (!result && !delivery.message.credit.limit && reply->reports_if_stopped) {
			reply->stopped = true;
			reply->limit = UINT64_MAX;
		} else if (result || !delivery.message.credit.limit ||
			   delivery.message.tail_length > reply->list_size - reply->list.size ||
			   !array_append(&reply->list, delivery.message.tail,
					 delivery.message.tail_length)) {
			reply->cancelled = true;
		} else {
			reply->limit = MAX(reply->limit, delivery.message.credit.limit);
		}
		reply->heard_ms = link_clock_ms();
		timeout_ms = 0;
	}
	delivery_release(&delivery);
}

static bool is_quiet(const struct cluster_reply *reply)
{
	return link_clock_ms() - reply->sent_ms >= REPLY_ALIVE_MS;
}

int reply_receive_list(struct cluster_reply *reply, size_t size)
{
	reply->list_size = size;
	reply->heard_ms = link_clock_ms();
	while (!reply->cancelled && reply->list.size < size) {
		if (is_quiet(reply))
			send_frame(reply, FRAME_ALIVE, NULL, 0);
		take_credits(reply, REPLY_ALIVE_MS);
		reply->cancelled |= link_clock_ms() - reply->heard_ms > MOST_LIST_WAIT_MS;
	}
	if (reply->cancelled)
		return -ECANCELED;
	reply->list_size++;
	return array_append(&reply->list, "", 1) ? 0 : -ENOMEM;
}

static int send_with_credit(struct cluster_reply *reply, enum frame_type type, const void *bytes,
			    size_t length)
{
	reply->heard_ms = link_clock_ms();
	take_credits(reply, 0);
	while (!reply->cancelled && reply->sequence >= reply->limit) {
		if (is_quiet(reply))
			send_frame(reply, FRAME_ALIVE, NULL, 0);
		take_credits(reply, REPLY_ALIVE_MS);
		reply->cancelled |= link_clock_ms() - reply->heard_ms > MOST_STALL_MS;
	}
	if (reply->cancelled || (reply->stopped && frame_has_packets(type)))
		return -ECANCELED;
	return send_frame(reply, type, bytes, length);
}

static int send_in_pieces(struct cluster_reply *reply, const char *bytes, size_t length,
			  size_t most, enum frame_type type, enum frame_type last_type)
{
	int result = 0;

	for (size_t sent = 0, piece; sent < length && !result; sent += piece) {
		piece = MIN(length - sent, most);
		result = send_with_credit(reply, sent + piece < length ? type : last_type,
					  bytes + sent, piece);
	}
	return result;
}

/* In one frame whenever the server allows, which is all that the first release can read. */
static int send_packets(struct cluster_reply *reply)
{
	size_t most = natsConnection_GetMaxPayload(reply->link->connection) -
		      sizeof(struct message_header) - sizeof(struct reply_frame);
	size_t length = reply->pending.size;

	reply->pending.size = 0;
	return send_in_pieces(reply, reply->pending.data, length, most, FRAME_PACKETS_PART,
			      FRAME_PACKETS);
}

int reply_add_packet(struct cluster_reply *reply, const struct packet *packet, const char *stream)
{
	int result = message_put_packet(&reply->pending, packet, stream);

	return result || reply->pending.size < reply->frame_size ? result : send_packets(reply);
}

bool reply_is_cancelled(void *context)
{
	struct cluster_reply *reply = context;

	if (link_clock_ms() - reply->looked_ms < LOOK_PERIOD_MS)
		return reply->cancelled || reply->stopped;
	reply->looked_ms = link_clock_ms();
	take_credits(reply, 0);
	if (!is_quiet(reply))
		return reply->cancelled || reply->stopped;
	if (reply->pending.size && reply->sequence < reply->limit)
		send_packets(reply);
	else if (!reply->cancelled)
		send_frame(reply, FRAME_ALIVE, NULL, 0);
	return reply->cancelled || reply->stopped;
}

int reply_finish(struct cluster_reply *reply, json_t *document)
{
	char *text = json_dumps(document, JSON_COMPACT);
	int result = text ? send_packets(reply) : -ENOMEM;

	if (!result || (text && reply->stopped))
		result = send_in_pieces(reply, text, strlen(text), reply->frame_size, FRAME_TEXT,
					FRAME_END);
	free(text);
	json_decref(document);
	return result;
}

void reply_refuse(struct nats_link *link, const char *subject, const char *reason)
{
	json_t *document = json_pack("{so}", "error", json_of_message(reason));
	char *text = json_dumps(document, JSON_COMPACT);
	struct message message = { .kind = MESSAGE_FRAME,
				   .frame.type = FRAME_END,
				   .tail = text,
				   .tail_length = text ? strlen(text) : 0 };

	link_send(link, subject, NULL, &message, NULL);
	free(text);
	json_decref(document);
}
