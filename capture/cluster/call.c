#include "capture/cluster/call.h"

#include <errno.h>

#include "capture/cluster/reply.h"
#include "common/macros.h"
#include "common/units.h"

#define POLL_MS 100
#define PROBE_AFTER_MS (2 * REPLY_ALIVE_MS)
#define MOST_TEXT_SIZE (256 << 20)
#define UNREADABLE "its answer cannot be read"

static void send_credit(struct call *call, uint64_t limit, bool probe)
{
	struct message message = { .kind = MESSAGE_CREDIT, .credit.limit = limit };

	call->credited_ms = link_clock_ms();
	/* With a reply subject, the server says at once if the monitor has gone. */
	if (*call->credit_subject.text)
		link_send(call->link, call->credit_subject.text,
			  probe ? natsSubscription_GetSubject(call->inbox) : NULL, &message, NULL);
}

static void fail(struct call *call, const char *reason)
{
	error_set(&call->failure, 0, "%s", reason);
	send_credit(call, 0, false);
	call->packets.left = 0;
	call->ended = true;
}

void call_start(struct call *call, struct nats_link *link, const struct monitor_name *name,
		const struct message *question)
{
	*call = (struct call){ .link = link, .name = name, .heard_ms = link_clock_ms() };
	call->ended = link_listen(link, NULL, &call->inbox, &call->failure) ||
		      link_send(link, subject_of_monitor("ask", name).text,
				natsSubscription_GetSubject(call->inbox), question, &call->failure);
}

static void take_document(struct call *call)
{
	json_t *document = json_loadb(call->pieces.data, call->pieces.size, 0, NULL);
	json_t *result = json_object_get(document, "result");

	call->credit_subject.text[0] = 0;
	call->ended = true;
	if (json_is_object(result) || json_is_null(result))
		call->result = json_incref(result);
	else
		fail(call, json_string_value(json_object_get(document, "error")) ?: UNREADABLE);
	json_decref(document);
	array_free(&call->pieces);
}

/* Returns NULL, or what is wrong with the frame. */
static const char *take_frame(struct call *call)
{
	const struct message *message = &call->delivery.message;
	const char *reply = natsMsg_GetReply(call->delivery.raw);
	enum frame_type type = message->frame.type;

	if (!*call->credit_subject.text && reply)
		snprintf(call->credit_subject.text, sizeof(call->credit_subject.text), "%s", reply);
	if (reply && strcmp(reply, call->credit_subject.text) != 0)
		return "two monitors answer to its name";
	if (message->frame.sequence != call->sequence)
		return "part of its answer was lost on the way";
	call->heard_ms = link_clock_ms();
	call->mixed_links |= message->frame.mixed_links;
	if (type == FRAME_ALIVE)
		return NULL;
	call->sequence++;
	if (type > FRAME_PACKETS_PART)
		return UNREADABLE;
	if (call->stopped && frame_has_packets(type)) {
		/* They were on their way. */
	} else if (type == FRAME_PACKETS && !call->pieces.size) {
		call->packets = cursor_over(message->tail, message->tail_length);
	} else if (call->pieces.size > MOST_TEXT_SIZE ||
		   !array_append(&call->pieces, message->tail, message->tail_length)) {
		return "its answer is too large";
	} else if (type == FRAME_PACKETS) {
		/* They are all taken before the next frame is. */
		call->packets = cursor_over(call->pieces.data, call->pieces.size);
		call->pieces.size = 0;
	}
	if (type == FRAME_END)
		take_document(call);
	else
		send_credit(call, call->sequence + CALL_WINDOW, false);
	return NULL;
}

static void handle_silence(struct call *call)
{
	int64_t timeout = call->link->settings->timeout_ms;
	int64_t now = link_clock_ms();
	struct error reason;

	if (now - call->heard_ms >= timeout) {
		error_set(&reason, 0, "it was silent for %s",
			  units_duration(timeout * NS_PER_MS).text);
		link_check_permissions(call->link, &reason);
		fail(call, reason.message);
	} else if (call->stopped || (now - call->heard_ms >= PROBE_AFTER_MS &&
				     now - call->credited_ms >= PROBE_AFTER_MS)) {
		/* A monitor of the first release takes a stop for a cancel, and just leaves. */
		send_credit(call, call->sequence + CALL_WINDOW, true);
	}
}

static void receive(struct call *call)
{
	int result = link_receive(call->inbox, POLL_MS, MESSAGE_FRAME, &call->delivery);
	const char *fault = NULL;

	if (!result)
		fault = take_frame(call);
	else if (result == -ETIMEDOUT)
		handle_silence(call);
	else if (result == -ENOENT && *call->credit_subject.text)
		fault = "it went away while answering";
	else if (result == -ENOENT)
		fault = "it is not connected to NATS";
	else if (result == -ENOTCONN)
		fault = "the connection to NATS was lost";
	else
		fault = UNREADABLE "; it may run a newer release";
	if (fault)
		fail(call, fault);
}

void call_send_list(struct call *call, const char *list)
{
	size_t most = natsConnection_GetMaxPayload(call->link->connection) / 2;
	struct message message = { .kind = MESSAGE_CREDIT, .credit.limit = CALL_WINDOW };
	struct error error;

	while (!call->ended && !*call->credit_subject.text)
		receive(call);
	for (size_t left = strlen(list); left && !call->ended; left -= message.tail_length) {
		message.tail = list;
		message.tail_length = MIN(left, most);
		list += message.tail_length;
		if (link_send(call->link, call->credit_subject.text, NULL, &message, &error))
			fail(call, error.message);
	}
}

int call_next(struct call *call, const struct archive_cancel *cancel)
{
	while (!call->ended) {
		struct packet packet;
		int result = message_take_packet(&call->packets, &packet, &call->stream);

		if (result > 0) {
			call->packet = packet;
			call->packet_count++;
			return 1;
		}
		if (result)
			fail(call, UNREADABLE);
		else if (cancel->requested && cancel->requested(cancel->context))
			return -ECANCELED;
		else
			receive(call);
	}
	return 0;
}

void call_remind(struct call *call)
{
	if (!call->ended)
		send_credit(call, call->sequence + CALL_WINDOW, false);
}

void call_stop(struct call *call)
{
	if (call->ended)
		return;
	call->stopped = true;
	call->packets.left = 0;
	call->heard_ms = link_clock_ms();
	send_credit(call, 0, false);
}

void call_close(struct call *call)
{
	if (!call->ended && call->inbox)
		send_credit(call, 0, false);
	link_unlisten(call->link, call->inbox);
	delivery_release(&call->delivery);
	array_free(&call->pieces);
	json_decref(call->result);
	*call = (struct call){ 0 };
}
