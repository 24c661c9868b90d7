#include "capture/cluster/responder.h"

#include <errno.h>
#include <stdatomic.h>

#include "capture/cluster/reply.h"
#include "capture/cluster/thread.h"
#include "capture/expression/list.h"

#define IDLE_WAIT_MS 10000

struct responder_worker {
	struct responder *responder;
	struct thread thread;
	struct delivery delivery;
	atomic_bool busy;
};

struct responder {
	struct nats_link *link;
	struct archive *archive;
	natsSubscription *questions;
	struct thread dispatcher;
	struct responder_worker workers[RESPONDER_MOST_QUESTIONS];
	atomic_llong answered, cancelled, refused;
};

/* Monitors differ in their streams, so a name that is unknown here is no error. */
static int keep_own_streams(struct archive *archive, const char *names, struct array *kept,
			    struct error *error)
{
	char *list = strdup(names);
	char *rest = list;
	int result = list ? 0 : -ENOMEM;

	for (char *name; !result && (name = strtok_r(rest, ", ", &rest));) {
		struct archive_cursor *cursor;
		struct archive_query probe;

		archive_query_init(&probe);
		probe.streams = name;
		result = archive_search(archive, &probe, &cursor, error);
		if (!result) {
			archive_cursor_close(cursor);
			if (!array_append(kept, name, strlen(name)) || !array_append(kept, ",", 1))
				result = -ENOMEM;
		} else if (result == -ENOENT) {
			result = 0;
		}
	}
	if (kept->size)
		((char *)kept->data)[kept->size - 1] = 0;
	free(list);
	return result;
}

static int send_packets(struct archive *archive, const struct archive_query *query,
			struct cluster_reply *reply, json_t **report, struct error *error)
{
	struct archive_cursor *cursor;
	struct packet_origin origin;
	struct packet packet;
	int result = archive_search(archive, query, &cursor, error);

	if (result)
		return result;
	reply->mixed_links = cursor->mixed_links;
	while (!result && (result = archive_cursor_next(cursor, &packet, &origin, error)) > 0)
		result = reply_add_packet(reply, &packet, origin.stream ? origin.stream : "");
	if (result == -ECANCELED && reply->stopped)
		result = 0;
	if (!result)
		*report = archive_cursor_report(cursor);
	archive_cursor_close(cursor);
	return result;
}

/* The result is null if the monitor has none of the streams that were asked for. */
static int run_question(struct archive *archive, const struct message *message,
			struct cluster_reply *reply, json_t **answer, struct error *error)
{
	json_t *json = json_loadb(message->tail, message->tail_length, 0, NULL);
	struct archive_question question;
	struct array streams = { 0 };
	int result = json ? archive_question_decode(json, &question, error)
			  : error_set(error, -EBADMSG, "the question is not JSON");

	if (!result && question.query.list) {
		uint64_t size = json_integer_value(json_object_get(json, "list_size"));

		result = size <= LIST_MAX_SIZE ? reply_receive_list(reply, size)
					       : error_set(error, -EINVAL, "the list is too large");
		question.query.list = reply->list.data;
	}
	if (!result && question.query.streams) {
		result = keep_own_streams(archive, question.query.streams, &streams, error);
		question.query.streams = streams.data;
		if (!result && !streams.size)
			*answer = json_null();
	}
	question.query.cancel = (struct archive_cancel){ reply_is_cancelled, reply };
	if (!result && !*answer)
		result = message->question.wants_packets
				 ? send_packets(archive, &question.query, reply, answer, error)
				 : archive_ask(archive, &question, answer, error);
	array_free(&streams);
	json_decref(json);
	return result;
}

static void answer_question(void *context)
{
	struct responder_worker *worker = context;
	struct responder *responder = worker->responder;
	const struct message *message = &worker->delivery.message;
	struct error error = { "out of memory" };
	json_t *answer = NULL;
	struct cluster_reply reply;
	int result = reply_open(&reply, responder->link, natsMsg_GetReply(worker->delivery.raw),
				&message->question);

	if (!result && !reply_is_cancelled(&reply)) {
		result = run_question(responder->archive, message, &reply, &answer, &error);
		reply_finish(&reply,
			     result ? json_pack("{so}", "error", json_of_message(error.message))
				    : json_pack("{so}", "result", answer));
	}
	atomic_fetch_add(
		reply.cancelled || reply.stopped ? &responder->cancelled : &responder->answered, 1);
	reply_close(&reply);
	delivery_release(&worker->delivery);
	worker->busy = false;
}

/* Takes over the delivery, or returns why not. */
static const char *assign(struct responder *responder, struct delivery *delivery)
{
	for (size_t i = 0; i < RESPONDER_MOST_QUESTIONS; i++) {
		struct responder_worker *worker = &responder->workers[i];

		if (worker->busy)
			continue;
		thread_join(&worker->thread);
		worker->responder = responder;
		worker->delivery = *delivery;
		worker->busy = true;
		if (thread_start(&worker->thread, answer_question, worker, NULL)) {
			worker->busy = false;
			return "it cannot start a thread";
		}
		delivery->raw = NULL;
		return NULL;
	}
	return "it is busy with other queries; try again";
}

static void dispatch(void *context)
{
	struct responder *responder = context;
	struct delivery delivery = { 0 };
	int result;

	while ((result = link_receive(responder->questions, IDLE_WAIT_MS, MESSAGE_QUESTION,
				      &delivery)) != -ENOTCONN) {
		const char *refusal;

		if (!delivery.raw || !natsMsg_GetReply(delivery.raw))
			continue;
		refusal = result ? "it cannot read the question; it may run an older release"
				 : assign(responder, &delivery);
		if (refusal) {
			responder->refused++;
			reply_refuse(responder->link, natsMsg_GetReply(delivery.raw), refusal);
		}
	}
}

int responder_start(struct nats_link *link, const struct monitor_name *name,
		    struct archive *archive, struct responder **responder, struct error *error)
{
	struct responder *made = calloc(1, sizeof(*made));
	int result;

	*responder = made;
	if (!made)
		return error_set(error, -ENOMEM, "out of memory for answering queries");
	made->link = link;
	made->archive = archive;
	result = link_listen(link, subject_of_monitor("ask", name).text, &made->questions, error);
	return result ?: thread_start(&made->dispatcher, dispatch, made, error);
}

int responder_running(struct responder *responder)
{
	int running = 0;

	for (size_t i = 0; i < RESPONDER_MOST_QUESTIONS; i++)
		running += responder->workers[i].busy;
	return running;
}

json_t *responder_status(struct responder *responder)
{
	return json_pack("{sI si sI sI}", "answered", (json_int_t)responder->answered, "running",
			 responder_running(responder), "cancelled",
			 (json_int_t)responder->cancelled, "refused",
			 (json_int_t)responder->refused);
}

void responder_stop(struct responder *responder)
{
	if (!responder)
		return;
	thread_join(&responder->dispatcher);
	for (size_t i = 0; i < RESPONDER_MOST_QUESTIONS; i++)
		thread_join(&responder->workers[i].thread);
	natsSubscription_Destroy(responder->questions);
	free(responder);
}
