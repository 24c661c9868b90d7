/* The recorder's end of the control socket. */
#include <errno.h>
#include <poll.h>
#include <sys/socket.h>

#include "capture/control/channel.h"
#include "capture/control/control.h"
#include "capture/writer/writer.h"
#include "common/clock.h"

/* Packets that are found slowly are sent this often, without waiting for more. */
#define FLUSH_INTERVAL_NS (50 * NS_PER_MS)

struct session {
	struct archive *archive;
	struct control_channel channel;
	uint64_t flushed_ns;
	bool has_enough;
};

static bool client_has_left(void *context)
{
	struct session *session = context;
	/* A client that has only finished sending is still listening. */
	struct pollfd watch = { .fd = session->channel.fd };
	uint64_t now = clock_monotonic_ns();

	if (now - session->flushed_ns < FLUSH_INTERVAL_NS)
		return false;
	session->flushed_ns = now;
	return poll(&watch, 1, 0) > 0 || channel_flush(&session->channel);
}

static bool client_wants_no_more(void *context)
{
	struct session *session = context;
	char byte;

	session->has_enough = recv(session->channel.fd, &byte, 1, MSG_PEEK | MSG_DONTWAIT) > 0;
	return session->has_enough || client_has_left(session);
}

static int send_packets(struct session *session, struct archive_cursor *cursor, struct error *error)
{
	struct control_channel *channel = &session->channel;
	char stream[STREAMFS_NAME_SIZE] = "";
	uint8_t mixed = cursor->mixed_links;
	struct packet_origin origin;
	struct packet packet;
	int result = channel_put(channel, FRAME_STARTED, &mixed, sizeof(mixed), NULL, 0);

	if (!result)
		result = channel_flush(channel);
	while (!result && (result = archive_cursor_next(cursor, &packet, &origin, error)) > 0) {
		result = 0;
		if (origin.stream && strcmp(stream, origin.stream) != 0) {
			snprintf(stream, sizeof(stream), "%s", origin.stream);
			result =
				channel_put(channel, FRAME_STREAM, stream, strlen(stream), NULL, 0);
		}
		if (!result)
			result = channel_put_packet(channel, &packet);
	}
	return result;
}

static int serve_question(struct session *session, const json_t *json, bool search, json_t **answer,
			  struct error *error)
{
	struct archive_question question;
	struct archive_cursor *cursor;
	int result = archive_question_decode(json, &question, error);

	if (result)
		return result;
	question.query.cancel =
		(struct archive_cancel){ search ? client_wants_no_more : client_has_left, session };
	if (!search)
		return archive_ask(session->archive, &question, answer, error);
	result = archive_search(session->archive, &question.query, &cursor, error);
	if (result)
		return result;
	result = send_packets(session, cursor, error);
	if (result == -ECANCELED && session->has_enough)
		result = 0;
	if (!result)
		*answer = archive_cursor_report(cursor);
	archive_cursor_close(cursor);
	return result;
}

static int store_frame(struct session *session, struct archive_store *store,
		       const struct control_frame *frame, struct error *error)
{
	struct archive_gap gap;
	struct packet packet;

	if (frame->type == FRAME_PACKET && packet_of_frame(frame, &packet))
		return store->operations->add(store, &packet, 1, error);
	if (frame->type == FRAME_TICK)
		return store->operations->tick(store, error)
			       ?: channel_send_json(&session->channel, json_object());
	if (frame->type != FRAME_GAP || frame->length != sizeof(gap))
		return error_set(error, -EPROTO, "what was sent to be stored is malformed");
	memcpy(&gap, frame->bytes, sizeof(gap));
	return store->operations->add_gap(store, &gap, error);
}

static int serve_store(struct session *session, json_t *json, json_t **answer, struct error *error)
{
	struct archive_store_request request = { .cancel = { client_has_left, session } };
	struct archive_store *store;
	struct control_frame frame;
	json_int_t bytes;
	int is_case;

	if (json_unpack(json, "{ss sb sI}", "stream", &request.stream, "case", &is_case, "bytes",
			&bytes) ||
	    bytes < 0)
		return error_set(error, -EINVAL, "the request to store packets is malformed");
	request.is_case = is_case;
	request.case_bytes = bytes;

	int result = archive_store_open(session->archive, &request, &store, error);

	if (result)
		return result;
	result = channel_send_json(&session->channel, json_object());
	while (!result &&
	       !(result = channel_receive(&session->channel, MAX_REQUEST_SIZE, &frame)) &&
	       frame.type != FRAME_FINISH)
		result = store_frame(session, store, &frame, error);

	int finished = store->operations->finish(store, answer, result ? NULL : error);

	if (result && !finished)
		json_decref(*answer);
	return result ? result : finished;
}

static int serve_request(struct session *session, json_t *request, json_t **answer,
			 struct error *error)
{
	json_t *search = json_object_get(request, "search");
	json_t *ask = json_object_get(request, "ask");
	struct archive_stream_change change;
	int result;

	if (json_integer_value(json_object_get(request, "version")) != CONTROL_VERSION)
		return error_set(
			error, -EPROTO,
			"the recorder does not understand this request; restart it after an upgrade");
	if (search || ask)
		return serve_question(session, search ? search : ask, search, answer, error);
	if (json_object_get(request, "store"))
		return serve_store(session, json_object_get(request, "store"), answer, error);
	result = stream_change_decode(json_object_get(request, "change"), &change, error);
	if (!result)
		result = archive_change_stream(session->archive, &change, error);
	if (!result)
		*answer = json_object();
	return result;
}

int archive_control_serve(struct archive *archive, int fd)
{
	struct session session = { .archive = archive, .channel.fd = fd };
	struct error error = { "the recorder could not answer" };
	struct control_frame frame;
	int result = channel_receive(&session.channel, MAX_REQUEST_SIZE, &frame);

	if (!result) {
		json_t *request = json_loadb((const char *)frame.bytes, frame.length, 0, NULL);
		json_t *answer = NULL;

		result = serve_request(&session, request, &answer, &error);
		if (!result)
			result = channel_send_json(&session.channel, answer);
		json_decref(request);
	}
	if (result) {
		int32_t number = -result;

		if (!channel_put(&session.channel, FRAME_ERROR, &number, sizeof(number),
				 error.message, strlen(error.message)))
			channel_flush(&session.channel);
	}
	channel_free(&session.channel);
	return result;
}
