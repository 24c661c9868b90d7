/* A byte for the kind, then a message, which goes where its receiver sends it. Kind 0 is text. */
#include <stdlib.h>

#include "capture/cluster/combine.h"
#include "capture/cluster/manifest.h"
#include "capture/cluster/roster.h"
#include "capture/query/summary.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static void take_packets(const struct message *message)
{
	struct cursor cursor = cursor_over(message->tail, message->tail_length);
	struct array again = { 0 };
	struct packet packet;
	const char *stream;

	while (message_take_packet(&cursor, &packet, &stream) > 0)
		if (message_put_packet(&again, &packet, stream) ||
		    again.size > message->tail_length)
			abort();
	array_free(&again);
}

static void take_answers(const uint8_t *data, size_t size)
{
	json_t *answers = json_loadb((const char *)data, size, 0, NULL);

	json_decref(combine_counts(answers));
	json_decref(combine_tops(answers, false, 1, 2));
	json_decref(combine_timelines(answers));
	json_decref(answers);
}

static void take_runs(const struct message *message)
{
	struct array newest = { 0 }, older = { 0 };
	struct manifest manifest = { 0 };
	struct heartbeat heartbeat;
	struct summary_run run;

	for (size_t i = 0; i < message->count; i++) {
		message_item(message, i, &run);
		manifest_put(&manifest, &run);
	}
	if (manifest_split(&manifest, &newest, &older, &heartbeat) ||
	    newest.size + older.size != manifest.runs.size)
		abort();
	array_free(&newest);
	array_free(&older);
	array_free(&manifest.runs);
}

static void take_summary(const struct message *message)
{
	struct expression_error fault;
	struct expression *expression;
	struct array sum = { 0 };

	if (expression_parse("host 192.0.2.7 and port 25", 0, &expression, &fault))
		abort();
	summary_may_match(message->tail, message->tail_length, expression, 0, INT64_MAX);
	summary_merge(&sum, 4, message->tail, message->tail_length);
	array_free(&sum);
	expression_free(expression);
}

static void take_message(const uint8_t *bytes, size_t size, enum message_kind kind)
{
	struct array again = { 0 };
	struct message message;

	if (message_decode(bytes, size, kind, &message))
		return;
	if (message_encode(&message, &again) || again.size != size ||
	    memcmp(again.data, bytes, size) != 0)
		abort();
	array_free(&again);
	if (kind == MESSAGE_FRAME)
		take_packets(&message);
	else if (kind == MESSAGE_HEARTBEAT || kind == MESSAGE_MANIFEST)
		take_runs(&message);
	else if (kind == MESSAGE_SUMMARY || kind == MESSAGE_GROUP)
		take_summary(&message);
}

static void take_text(const uint8_t *data, size_t size)
{
	char *text = strndup((const char *)data, size);
	struct cluster_settings settings;
	struct monitor_name name;

	if (!text)
		return;
	subject_to_monitor(text, &name);
	cluster_settings_init(&settings);
	if (!cluster_settings_set(&settings, "nats", text, NULL) && strchr(settings.servers, '@'))
		abort();
	cluster_hide_credentials(text);
	free(text);
}

/* Random bytes seldom agree with their own lengths, so they are also given a header that does. */
static void take_as_body(const uint8_t *data, size_t size, enum message_kind kind, size_t count)
{
	struct message message = { .kind = kind, .items = data, .count = count };
	bool has_items =
		kind == MESSAGE_HEARTBEAT || kind == MESSAGE_MANIFEST || kind == MESSAGE_GROUP;
	struct array bytes = { 0 };

	if (!has_items || count * sizeof(struct summary_run) > size)
		message.count = 0;
	message.tail = data;
	message.tail_length = size;
	if (!message_encode(&message, &bytes))
		take_message(bytes.data, bytes.size, kind);
	array_free(&bytes);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	enum message_kind kind;

	if (size < 2)
		return 0;
	kind = data[0] % MESSAGE_KINDS;
	if (!kind) {
		take_answers(data + 1, size - 1);
		take_text(data + 1, size - 1);
		return 0;
	}
	take_message(data + 1, size - 1, kind);
	take_as_body(data + 2, size - 2, kind, data[1]);
	return 0;
}
