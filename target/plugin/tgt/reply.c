#include "target/plugin/tgt/reply.h"

#include <sys/socket.h>

#include "common/clock.h"
#include "target/plugin/tgt/caller.h"
#include "target/plugin/tgt/loop.h"
#include "target/plugin/tgt/send_buffer.h"

#include <tgtadm.h>

/* Of tgt.service's 90 seconds. A request may wait for half of what is left. */
#define BUDGET_NS (30 * NS_PER_SECOND)
/* The time budget is whole again when nothing has drawn on it for this long. */
#define RESTORED_AFTER_NS (60 * NS_PER_SECOND)
/* Shorter waits are free, except while tgtd is being started or stopped. */
#define USUAL_WAIT_NS (2 * NS_PER_SECOND)

struct held_reply {
	struct list_head holds;
	struct callers before; /* as they were during the request */
	int client;
	int answer, answer_sink; /* a socket pair, into which tgtd writes its result */
	struct tgtadm_rsp result;
	bool has_result, failed, overdue, unlimited;
	struct send_buffer text;
	uint64_t started_ns;
	struct timer deadline;
};

static void catch_answer(struct event_data *event);

static struct held_reply *current; /* to the request that tgtd is carrying out */
static struct event_data end_of_request = {
	.sched_handler = catch_answer,
	.e_list = LIST_HEAD_INIT(end_of_request.e_list),
};
static uint64_t spent_ns, last_spent_ns;

static uint64_t choose_timeout(uint64_t now)
{
	if (now - last_spent_ns > RESTORED_AFTER_NS)
		spent_ns = 0;

	uint64_t share = (BUDGET_NS - min_t(uint64_t, spent_ns, BUDGET_NS)) / 2;

	return is_system_available() ? max_t(uint64_t, share, USUAL_WAIT_NS) : share;
}

static void charge(const struct held_reply *reply)
{
	uint64_t now = clock_monotonic_ns();

	if (reply->unlimited || (is_system_available() && now - reply->started_ns < USUAL_WAIT_NS))
		return;
	spent_ns += now - reply->started_ns;
	last_spent_ns = now;
}

static void let_go(struct reply_hold *hold)
{
	list_del(&hold->link);
	hold->reply = NULL;
}

static void destroy(struct held_reply *reply)
{
	struct reply_hold *hold, *next;

	list_for_each_entry_safe(hold, next, &reply->holds, link) let_go(hold);
	timer_stop(&reply->deadline);
	send_buffer_release(&reply->text);
	close(reply->answer);
	free(reply);
}

static void add_text(struct held_reply *reply, const char *name, const char *message)
{
	const char *parts[] = { "dss: ", name, *name ? ": " : "", message, "\n" };

	for (size_t i = 0; i < ARRAY_SIZE(parts); i++)
		send_buffer_add(&reply->text, parts[i], strlen(parts[i]));
}

static void send_when_due(struct held_reply *reply)
{
	struct tgtadm_rsp *result = &reply->result;
	const struct reply_hold *hold;

	if (!reply->has_result || !(reply->overdue || list_empty(&reply->holds)))
		return;
	list_for_each_entry(hold, &reply->holds, link)
	{
		plugin_log("%s", hold->pending.message);
		add_text(reply, "", hold->pending.message);
	}
	if (reply->failed && !result->err)
		result->err = TGTADM_INVALID_REQUEST;
	/* tgtadm prints the text as a C string. */
	if (result->err || !send_buffer_length(&reply->text) ||
	    !send_buffer_add(&reply->text, "", 1))
		send_buffer_release(&reply->text);
	result->len = sizeof(*result) + send_buffer_length(&reply->text);
	if (send(reply->client, result, sizeof(*result), MSG_NOSIGNAL) > 0)
		send_buffer_send(&reply->text, reply->client, NULL, 0);
	close(reply->client);
	charge(reply);
	destroy(reply);
}

static void take_result(int descriptor, int events, void *context)
{
	struct held_reply *reply = context;

	(void)events;
	if (read(descriptor, &reply->result, sizeof(reply->result)) != sizeof(reply->result))
		reply->result.err = TGTADM_UNKNOWN_ERR;
	reply->has_result = true;
	tgt_event_del(descriptor);
	send_when_due(reply);
}

static void time_out(struct timer *deadline)
{
	struct held_reply *reply = container_of(deadline, struct held_reply, deadline);

	reply->overdue = true;
	send_when_due(reply);
}

static bool was_unanswered(const struct callers *callers, int descriptor)
{
	for (size_t i = 0; i < callers->count; i++)
		if (callers->list[i].descriptor == descriptor)
			return !callers->list[i].answered;
	return false;
}

/* Gives tgtd our socket pair to answer into, and keeps the caller's connection. */
static bool divert(struct held_reply *reply, const struct caller *caller)
{
	if (tgt_event_add(reply->answer, EPOLLIN, take_result, reply))
		return false;
	if (tgt_event_add(reply->answer_sink, EPOLLOUT, caller->event->handler,
			  caller->event->data)) {
		tgt_event_del(reply->answer);
		return false;
	}
	tgt_event_del(caller->descriptor);
	reply->client = caller->descriptor;
	reply->overdue =
		!reply->unlimited &&
		!timer_start(&reply->deadline, choose_timeout(reply->started_ns), time_out);
	return true;
}

/* Nothing has run since the request, so its caller is the only one newly answered. */
static void catch_answer(struct event_data *event)
{
	struct held_reply *reply = current;
	struct callers now;

	(void)event;
	current = NULL;
	callers_find(&now);
	for (size_t i = 0; i < now.count; i++)
		if (now.list[i].answered &&
		    was_unanswered(&reply->before, now.list[i].descriptor) &&
		    divert(reply, &now.list[i]))
			return;
	close(reply->answer_sink);
	destroy(reply);
}

/* The reply to the request that tgtd is carrying out. NULL when out of memory or descriptors. */
static struct held_reply *current_reply(void)
{
	if (current)
		return current;

	struct held_reply *reply = calloc(1, sizeof(*reply));
	int pair[2];

	if (!reply || socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0, pair)) {
		free(reply);
		return NULL;
	}
	INIT_LIST_HEAD(&reply->holds);
	reply->answer = pair[0];
	reply->answer_sink = pair[1];
	reply->started_ns = clock_monotonic_ns();
	callers_find(&reply->before);
	/* When an event is deleted, tgtd runs scheduled work before it handles another. */
	if (!tgt_event_add(reply->answer, 0, take_result, reply))
		tgt_event_del(reply->answer);
	tgt_add_sched_event(&end_of_request);
	current = reply;
	return reply;
}

static void add_hold(struct held_reply *reply, struct reply_hold *hold, const char *name,
		     const char *pending)
{
	if (hold->reply != reply) {
		reply_release(hold);
		hold->reply = reply;
		list_add_tail(&hold->link, &reply->holds);
	}
	error_set(&hold->pending, 0, "%s: %s", name, pending);
}

void reply_hold(struct reply_hold *hold, const char *name, const char *pending)
{
	if (current_reply())
		add_hold(current, hold, name, pending);
}

void reply_lift_limit(const struct reply_hold *hold)
{
	if (hold->reply && is_system_available() && !caller_is_tgt_admin())
		hold->reply->unlimited = true;
}

void reply_share(const struct reply_hold *hold, struct reply_hold *other, const char *name,
		 const char *pending)
{
	if (hold->reply)
		add_hold(hold->reply, other, name, pending);
}

void reply_say(const struct reply_hold *hold, const char *name, const char *message)
{
	if (hold->reply)
		add_text(hold->reply, name, message);
}

void reply_tell(const char *name, const char *message)
{
	plugin_log("%s: %s", name, message);
	if (current_reply())
		add_text(current, name, message);
}

void reply_fail(const struct reply_hold *hold)
{
	if (hold->reply)
		hold->reply->failed = true;
}

void reply_release(struct reply_hold *hold)
{
	struct held_reply *reply = hold->reply;

	if (!reply)
		return;
	let_go(hold);
	send_when_due(reply);
}
