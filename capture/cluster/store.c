#include "capture/cluster/store.h"

#include <errno.h>

#include "common/macros.h"

/* How long a replay waits before it asks whether the rest was purged. */
#define REPLAY_TIMEOUT_MS 500
#define FIRST_CONSUMER_WAIT_MS 1000

static int failure(struct nats_link *link, natsStatus status, jsErrCode code, const char *doing,
		   struct error *error)
{
	int result = link_failure(link, status, doing, error);

	return code == JSStreamNotFoundErr || status == NATS_NOT_FOUND ? -ENOENT : result;
}

int store_describe(struct nats_link *link, const char *stream, const char *filter,
		   jsStreamInfo **info, struct error *error)
{
	jsOptions options = { .Stream.Info.SubjectsFilter = filter };
	jsErrCode code = 0;
	natsStatus status;

	*info = NULL;
	status = js_GetStreamInfo(info, link->jetstream, stream, &options, &code);
	return status ? failure(link, status, code, "read from JetStream", error) : 0;
}

/* A stream that exists stays as it is, since an operator may have tuned it. */
static int create_stream(struct nats_link *link, const char *name, const char *filter,
			 bool newest_only, struct error *error)
{
	jsStreamConfig config;
	jsStreamInfo *info;
	jsErrCode code = 0;
	natsStatus status;
	int result = store_describe(link, name, NULL, &info, error);

	jsStreamInfo_Destroy(info);
	if (result != -ENOENT)
		return result;
	jsStreamConfig_Init(&config);
	config.Name = name;
	config.Subjects = &filter;
	config.SubjectsLen = 1;
	config.Storage = js_FileStorage;
	config.Replicas = link->settings->replicas;
	config.MaxMsgsPerSubject = newest_only ? 1 : -1;
	config.Discard = newest_only ? js_DiscardOld : js_DiscardNew;
	status = js_AddStream(NULL, link->jetstream, &config, NULL, &code);
	if (status && code != JSStreamNameExistErr)
		return link_failure(link, status, "create a JetStream stream", error);
	return 0;
}

int store_create(struct nats_link *link, const char *group, struct error *error)
{
	int result = create_stream(link, ROSTER_STREAM, "hyperion.roster.>", true, error);

	result = result ?: create_stream(link, GROUPS_STREAM, "hyperion.group.>", true, error);
	return result
		       ?: create_stream(link, subject_stream_name(group).text,
					subject_stream_filter(group).text, false, error);
}

int store_put(struct nats_link *link, const char *subject, const struct message *message,
	      bool only_if_absent, struct error *error)
{
	jsPubOptions options = { .ExpectNoMessage = only_if_absent };
	natsStatus status = NATS_NO_MEMORY;
	struct array bytes = { 0 };
	jsErrCode code = 0;

	if (!message_encode(message, &bytes))
		status = js_Publish(NULL, link->jetstream, subject, bytes.data, bytes.size,
				    &options, &code);
	array_free(&bytes);
	if (status && code != JSStreamWrongLastSequenceErr)
		return link_failure(link, status, "store in JetStream", error);
	return 0;
}

int store_purge(struct nats_link *link, const char *stream, const char *filter, struct error *error)
{
	jsOptions options = { .Stream.Purge.Subject = filter };
	jsErrCode code = 0;
	natsStatus status = js_PurgeStream(link->jetstream, stream, &options, &code);

	return status ? failure(link, status, code, "remove from JetStream", error) : 0;
}

int store_remove_run(struct nats_link *link, const char *group, const char *subject,
		     struct error *error)
{
	struct subject stream = subject_stream_name(group);
	uint32_t interval = subject_to_interval(subject);
	jsStreamInfo *info = NULL;
	int result = store_purge(link, stream.text, subject, error);

	if (!result)
		result = store_describe(link, stream.text,
					subject_of_interval(group, interval).text, &info, error);
	if (!result && !store_subject_count(info))
		result = store_purge(link, GROUPS_STREAM, subject_of_group(group, interval).text,
				     error);
	jsStreamInfo_Destroy(info);
	return result;
}

struct store_replay {
	struct nats_link *link;
	natsSubscription *subscription;
	int64_t began;	  /* by the server's clock */
	uint64_t visited; /* messages */
	bool finished;
	store_visitor *visit;
	void *context;
	int result; /* the visitor's */
};

static natsStatus ask_progress(struct store_replay *replay)
{
	jsConsumerInfo *info;
	natsStatus status =
		natsSubscription_GetConsumerInfo(&info, replay->subscription, NULL, NULL);

	if (status)
		return status;
	replay->began = info->Created;
	replay->finished = !info->NumPending && info->Delivered.Consumer <= replay->visited;
	jsConsumerInfo_Destroy(info);
	return NATS_OK;
}

static natsStatus visit_next(struct store_replay *replay)
{
	jsMsgMetaData *meta = NULL;
	natsMsg *raw = NULL;
	natsStatus status = natsSubscription_NextMsg(&raw, replay->subscription, REPLAY_TIMEOUT_MS);

	status = status ?: natsMsg_GetMetaData(&meta, raw);
	if (!status) {
		struct stored stored = { natsMsg_GetSubject(raw), natsMsg_GetData(raw),
					 natsMsg_GetDataLength(raw), meta->Sequence.Stream,
					 replay->began - meta->Timestamp };

		replay->visited++;
		replay->result = replay->visit(replay->context, &stored);
		replay->finished = replay->result || !meta->NumPending;
	}
	jsMsgMetaData_Destroy(meta);
	natsMsg_Destroy(raw);
	return status;
}

static natsStatus visit_all(struct store_replay *replay)
{
	natsStatus status = ask_progress(replay);
	int64_t heard = link_clock_ms();

	while (!status && !replay->finished) {
		status = visit_next(replay);
		if (!status)
			heard = link_clock_ms();
		else if (status == NATS_TIMEOUT &&
			 link_clock_ms() - heard < replay->link->settings->timeout_ms)
			status = ask_progress(replay);
	}
	return status;
}

/* For minutes after a server dies, JetStream places some consumers on it, and never answers. */
static natsStatus subscribe(struct store_replay *replay, const char *filter, jsSubOptions *options,
			    jsErrCode *code)
{
	int64_t left = replay->link->settings->timeout_ms;
	natsStatus status = NATS_TIMEOUT;

	for (int attempt = 0; status == NATS_TIMEOUT && left > 0; attempt++) {
		jsOptions patience = { .Wait = MIN(left, FIRST_CONSUMER_WAIT_MS << attempt / 3) };

		status = js_SubscribeSync(&replay->subscription, replay->link->jetstream, filter,
					  &patience, options, code);
		left -= patience.Wait;
	}
	return status;
}

int store_replay(struct nats_link *link, const char *stream, const char *filter, uint64_t after,
		 store_visitor *visit, void *context, struct error *error)
{
	struct store_replay replay = { .link = link, .visit = visit, .context = context };
	jsSubOptions options;
	jsErrCode code = 0;
	natsStatus status;

	jsSubOptions_Init(&options);
	options.Stream = stream;
	options.Ordered = true;
	if (after) {
		options.Config.DeliverPolicy = js_DeliverByStartSequence;
		options.Config.OptStartSeq = after + 1;
	}
	status = subscribe(&replay, filter, &options, &code);
	status = status ?: visit_all(&replay);
	if (status)
		replay.result = failure(link, status, code, "read from JetStream", error);
	link_unlisten(link, replay.subscription);
	return replay.result;
}
