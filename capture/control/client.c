/* An archive behind a recorder's control socket. */
#include <errno.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include "capture/control/channel.h"
#include "capture/control/control.h"
#include "capture/index/node.h"
#include "capture/query/local.h"
#include "common/macros.h"

#define MAX_ERRNO 4095

struct remote_archive {
	struct archive archive;
	struct sockaddr_un address;
};

struct remote_cursor {
	struct archive_cursor cursor;
	struct control_channel channel;
	char stream[STREAMFS_NAME_SIZE];
	json_t *report;
};

struct remote_store {
	struct archive_store store;
	struct control_channel channel;
	int failure;
	struct error problem;
};

int archive_control_path(const uint8_t uuid[16], char path[CONTROL_PATH_SIZE])
{
	const char *folder = getenv("HYPERION_RUNTIME_DIR");
	char text[UUID_TEXT_SIZE];
	int length = snprintf(path, CONTROL_PATH_SIZE, "%s/%s.sock",
			      folder && *folder ? folder : "/run/hyperion",
			      archive_uuid_format(uuid, text));

	return length < CONTROL_PATH_SIZE ? 0 : -ENAMETOOLONG;
}

static int dial(const struct sockaddr_un *address, struct error *error)
{
	int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
	int result;

	if (fd >= 0 && !connect(fd, (const struct sockaddr *)address, sizeof(*address)))
		return fd;
	result = -errno;
	if (fd >= 0)
		close(fd);
	return error_set(error, result, "cannot reach a recorder at %s: %s", address->sun_path,
			 strerror(-result));
}

static void hang_up(struct control_channel *channel)
{
	if (channel->fd >= 0)
		close(channel->fd);
	channel_free(channel);
}

static int lost(int result, struct error *error)
{
	if (result == -ECANCELED)
		return error_set(error, result, "the query was cancelled");
	return error_set(error, result, "the recorder's answer broke off (%s); ask again",
			 strerror(-result));
}

/* Takes over the body. Hang up even if this fails. */
static int send_request(struct archive *archive, struct control_channel *channel, const char *verb,
			json_t *body, struct error *error)
{
	json_t *request = json_pack("{si so}", "version", CONTROL_VERSION, verb, body);
	int result;

	channel->fd = -1;
	if (!request)
		return error_set(error, -EINVAL, "the request is not valid UTF-8");
	channel->fd = dial(&CONTAINER_OF(archive, struct remote_archive, archive)->address, error);
	if (channel->fd < 0) {
		json_decref(request);
		return channel->fd;
	}
	result = channel_send_json(channel, request);
	return result ? lost(result, error) : 0;
}

/* Turns the recorder's own errors into results. */
static int receive(struct control_channel *channel, struct control_frame *frame,
		   struct error *error)
{
	int result = channel_receive(channel, MAX_ANSWER_SIZE, frame);
	int32_t number;

	if (result)
		return lost(result, error);
	if (frame->type != FRAME_ERROR)
		return 0;
	if (frame->length < sizeof(number))
		return lost(-EPROTO, error);
	memcpy(&number, frame->bytes, sizeof(number));
	return error_set(error, number > 0 && number <= MAX_ERRNO ? -number : -EPROTO, "%.*s",
			 (int)(frame->length - sizeof(number)), frame->bytes + sizeof(number));
}

static int take_json(const struct control_frame *frame, json_t **json, struct error *error)
{
	*json = frame->type == FRAME_JSON
			? json_loadb((const char *)frame->bytes, frame->length, 0, NULL)
			: NULL;
	return *json ? 0 : lost(-EPROTO, error);
}

static int round_trip(struct archive *archive, const char *verb, json_t *body,
		      struct archive_cancel cancel, json_t **answer, struct error *error)
{
	struct control_channel channel = { .cancel = cancel };
	struct control_frame frame;
	int result = send_request(archive, &channel, verb, body, error);

	if (!result)
		result = receive(&channel, &frame, error);
	if (!result)
		result = take_json(&frame, answer, error);
	hang_up(&channel);
	return result;
}

static int remote_ask(struct archive *archive, const struct archive_question *question,
		      json_t **answer, struct error *error)
{
	return round_trip(archive, "ask", archive_question_encode(question), question->query.cancel,
			  answer, error);
}

static int remote_change_stream(struct archive *archive, const struct archive_stream_change *change,
				struct error *error)
{
	json_t *answer = NULL;
	int result = round_trip(archive, "change", stream_change_encode(change),
				(struct archive_cancel){ 0 }, &answer, error);

	json_decref(answer);
	return result;
}

static int remote_next(struct archive_cursor *cursor, struct packet *packet,
		       struct packet_origin *origin, struct error *error)
{
	struct remote_cursor *remote = CONTAINER_OF(cursor, struct remote_cursor, cursor);
	struct control_frame frame;
	int result = 0;

	if (origin)
		*origin = (struct packet_origin){ .stream = remote->stream };
	while (!result && !remote->report && !(result = receive(&remote->channel, &frame, error))) {
		if (frame.type == FRAME_PACKET)
			result = packet_of_frame(&frame, packet) ? 1 : lost(-EPROTO, error);
		else if (frame.type == FRAME_STREAM)
			snprintf(remote->stream, sizeof(remote->stream), "%.*s", (int)frame.length,
				 frame.bytes);
		else
			result = take_json(&frame, &remote->report, error);
	}
	return result;
}

/* The recorder reports only at the end, so a search that was left early is brought to one. */
static json_t *remote_report(struct archive_cursor *cursor)
{
	struct remote_cursor *remote = CONTAINER_OF(cursor, struct remote_cursor, cursor);
	struct error error = { "" };
	struct packet packet;

	if (!remote->report && !channel_put(&remote->channel, FRAME_FINISH, NULL, 0, NULL, 0))
		channel_flush(&remote->channel);
	while (remote_next(cursor, &packet, NULL, &error) > 0)
		;
	if (!remote->report)
		return json_pack("{sb s[] s[o] s[]}", "complete", false, "gaps", "warnings",
				 json_of_text(error.message), "plan");
	return json_deep_copy(remote->report);
}

static void remote_cursor_close(struct archive_cursor *cursor)
{
	struct remote_cursor *remote = CONTAINER_OF(cursor, struct remote_cursor, cursor);

	hang_up(&remote->channel);
	json_decref(remote->report);
	free(remote);
}

static int remote_search(struct archive *archive, const struct archive_query *query,
			 struct archive_cursor **cursor, struct error *error)
{
	static const struct archive_cursor_operations operations = { remote_next, remote_report,
								     remote_cursor_close };
	struct remote_cursor *remote = calloc(1, sizeof(*remote));
	struct control_frame frame;
	int result;

	if (!remote)
		return no_memory(error);
	remote->channel.cancel = query->cancel;
	result = send_request(
		archive, &remote->channel, "search",
		archive_question_encode(&(struct archive_question){ .query = *query }), error);
	if (!result)
		result = receive(&remote->channel, &frame, error);
	if (!result && (frame.type != FRAME_STARTED || !frame.length))
		result = lost(-EPROTO, error);
	if (result) {
		remote_cursor_close(&remote->cursor);
		return result;
	}
	remote->cursor = (struct archive_cursor){ &operations, frame.bytes[0] != 0 };
	*cursor = &remote->cursor;
	return 0;
}

static struct remote_store *remote_store_of(struct archive_store *store)
{
	return CONTAINER_OF(store, struct remote_store, store);
}

/* Takes the recorder's reply, which is its reason if it has hung up. A failure lasts. */
static int await_reply(struct remote_store *remote, json_t **reply, struct error *error)
{
	struct control_frame frame;

	if (!remote->failure)
		remote->failure = receive(&remote->channel, &frame, &remote->problem);
	if (!remote->failure && reply)
		remote->failure = take_json(&frame, reply, &remote->problem);
	if (remote->failure == -ECONNRESET)
		error_set(&remote->problem, 0,
			  "the recorder went away before all was stored; repeat the command");
	return remote->failure ? error_set(error, remote->failure, "%s", remote->problem.message)
			       : 0;
}

static int check_sent(struct remote_store *remote, int result, struct error *error)
{
	if (!result)
		return 0;
	shutdown(remote->channel.fd, SHUT_WR);
	return await_reply(remote, NULL, error) ?: lost(result, error);
}

static int remote_add(struct archive_store *store, const struct packet *packets, size_t count,
		      struct error *error)
{
	struct remote_store *remote = remote_store_of(store);
	int result = 0;

	for (size_t i = 0; i < count && !result; i++)
		result = channel_put_packet(&remote->channel, &packets[i]);
	return check_sent(remote, result, error);
}

static int remote_add_gap(struct archive_store *store, const struct archive_gap *gap,
			  struct error *error)
{
	struct remote_store *remote = remote_store_of(store);

	return check_sent(remote,
			  channel_put(&remote->channel, FRAME_GAP, gap, sizeof(*gap), NULL, 0),
			  error);
}

static int signal_store(struct remote_store *remote, enum control_frame_type type, json_t **reply,
			struct error *error)
{
	int result = channel_put(&remote->channel, type, NULL, 0, NULL, 0);

	result = check_sent(remote, result ?: channel_flush(&remote->channel), error);
	return result ?: await_reply(remote, reply, error);
}

static int remote_tick(struct archive_store *store, struct error *error)
{
	return signal_store(remote_store_of(store), FRAME_TICK, NULL, error);
}

static int remote_finish(struct archive_store *store, json_t **outcome, struct error *error)
{
	struct remote_store *remote = remote_store_of(store);
	int result = signal_store(remote, FRAME_FINISH, outcome, error);

	hang_up(&remote->channel);
	free(remote);
	return result;
}

static int remote_store_open(struct archive *archive, const struct archive_store_request *request,
			     struct archive_store **store, struct error *error)
{
	static const struct archive_store_operations operations = { remote_add, remote_add_gap,
								    remote_tick, remote_finish };
	struct remote_store *remote = calloc(1, sizeof(*remote));
	int result;

	if (!remote)
		return no_memory(error);
	remote->store.operations = &operations;
	result = send_request(archive, &remote->channel, "store",
			      json_pack("{ss sb sI}", "stream", request->stream, "case",
					request->is_case, "bytes", (json_int_t)request->case_bytes),
			      error);
	if (!result)
		result = await_reply(remote, NULL, error);
	if (result) {
		hang_up(&remote->channel);
		free(remote);
		return result;
	}
	*store = &remote->store;
	return 0;
}

static void remote_close(struct archive *archive)
{
	free(CONTAINER_OF(archive, struct remote_archive, archive));
}

int archive_connect(const char *path, struct archive **archive, struct error *error)
{
	static const struct archive_operations operations = { remote_search, remote_ask,
							      remote_change_stream, remote_close,
							      remote_store_open };
	struct sockaddr_un address = { .sun_family = AF_UNIX };
	struct remote_archive *remote;
	int fd;

	if (strlen(path) >= sizeof(address.sun_path))
		return error_set(error, -ENAMETOOLONG, "%s is too long for the name of a socket",
				 path);
	memcpy(address.sun_path, path, strlen(path) + 1);
	fd = dial(&address, error);
	if (fd < 0)
		return fd;
	close(fd);
	remote = malloc(sizeof(*remote));
	if (!remote)
		return no_memory(error);
	*remote = (struct remote_archive){ { &operations }, address };
	*archive = &remote->archive;
	return 0;
}

int archive_find(const struct streamfs_location *location, struct archive **archive,
		 struct error *error)
{
	char path[CONTROL_PATH_SIZE];
	struct archive *recorder;
	int result = archive_open(location, archive, error);

	if (!result && !archive_control_path(local_archive_of(*archive)->readers.uuid, path) &&
	    !archive_connect(path, &recorder, NULL)) {
		archive_close(*archive);
		*archive = recorder;
	}
	return result;
}
