#include "capture/cluster/index_node.h"

#include <errno.h>
#include <pthread.h>

#include "capture/cluster/summary_cache.h"
#include "capture/cluster/thread.h"
#include "capture/query/archive.h"

#define MOST_CACHES 256 /* each takes a file descriptor */
#define TICK_MS 1000
#define QUIET_MS 3000 /* a group's summary waits for a cache to stop changing this long */
#define SWEEP_PERIOD_MS 60000
#define STOP_COPYING 1

struct interval_slot {
	struct summary_cache *cache; /* NULL if the slot is free */
	enum index_level level;
	uint32_t interval;
	uint64_t sequence;  /* of the last message copied */
	int64_t changed_ms; /* 0 once the group's summary covers it */
	bool wanted;
};

struct index_node {
	struct nats_link *link;
	struct monitor_name name;
	natsSubscription *lookups;
	struct thread copier, answerer;

	/* Only the copier empties a slot or adds to a cache. */
	pthread_mutex_t lock;
	pthread_cond_t changed;
	struct interval_slot slots[MOST_CACHES];
	struct interval_slot *copying;
	uint32_t first_interval; /* earlier ones had to make room, and are not copied again */
	uint64_t bytes;
	uint64_t lookups_answered;
	struct error problem;
	bool stopping;
};

static struct interval_slot *find_slot(struct index_node *node, enum index_level level,
				       uint32_t interval)
{
	for (struct interval_slot *slot = node->slots; slot < node->slots + MOST_CACHES; slot++)
		if (slot->cache && slot->level == level && slot->interval == interval)
			return slot;
	return NULL;
}

static struct interval_slot *free_slot(struct index_node *node)
{
	for (struct interval_slot *slot = node->slots; slot < node->slots + MOST_CACHES; slot++)
		if (!slot->cache)
			return slot;
	return NULL;
}

static struct interval_slot *oldest_slot(struct index_node *node)
{
	struct interval_slot *oldest = NULL;

	for (struct interval_slot *slot = node->slots; slot < node->slots + MOST_CACHES; slot++)
		if (slot->cache && (!oldest || slot->interval < oldest->interval))
			oldest = slot;
	return oldest;
}

static struct interval_slot *newest_wanted_slot(struct index_node *node)
{
	struct interval_slot *newest = NULL;

	for (struct interval_slot *slot = node->slots; slot < node->slots + MOST_CACHES; slot++)
		if (slot->wanted && (!newest || slot->interval > newest->interval))
			newest = slot;
	return newest;
}

static void empty_slot(struct index_node *node, struct interval_slot *slot)
{
	node->bytes -= summary_cache_size(slot->cache);
	summary_cache_destroy(slot->cache);
	*slot = (struct interval_slot){ 0 };
}

/* Leaves a slot free for the next interval. */
static void make_room(struct index_node *node)
{
	while (node->bytes > node->link->settings->index_size || !free_slot(node)) {
		struct interval_slot *oldest = oldest_slot(node);

		node->first_interval = oldest->interval + 1;
		empty_slot(node, oldest);
	}
}

/* Returns whether the run is missing and will be looked for. */
static bool want(struct index_node *node, enum index_level level, uint32_t interval,
		 uint64_t digest)
{
	struct interval_slot *slot = find_slot(node, level, interval);

	if (!slot && interval >= node->first_interval && (slot = free_slot(node)))
		*slot = (struct interval_slot){
			.cache = summary_cache_create(level, node->link->settings->index_directory),
			.level = level,
			.interval = interval
		};
	if (!slot || !slot->cache || summary_cache_has(slot->cache, digest))
		return false;
	slot->wanted = true;
	pthread_cond_broadcast(&node->changed);
	return true;
}

void index_node_follow(struct index_node *node, const struct summary_run *run)
{
	pthread_mutex_lock(&node->lock);
	want(node, INDEX_MONITORS, run->interval, run->digest);
	pthread_mutex_unlock(&node->lock);
}

struct summary_source {
	struct subject stream, filter;
};

static struct summary_source source_of(const struct index_node *node,
				       const struct interval_slot *slot)
{
	if (slot->level == INDEX_GROUPS)
		return (struct summary_source){ { GROUPS_STREAM },
						subject_of_group("*", slot->interval) };
	return (struct summary_source){ subject_stream_name(node->name.group),
					subject_of_interval(node->name.group, slot->interval) };
}

static int copy_message(void *context, const struct stored *stored)
{
	struct index_node *node = context;
	struct interval_slot *slot;
	int result;

	pthread_mutex_lock(&node->lock);
	slot = node->copying;
	node->bytes -= summary_cache_size(slot->cache);
	result = summary_cache_add(slot->cache, stored->bytes, stored->length);
	node->bytes += summary_cache_size(slot->cache);
	if (result < 0)
		error_set(
			&node->problem, result,
			"cannot keep summaries in %s: %s; set index-directory to a folder with room",
			node->link->settings->index_directory, strerror(-result));
	else
		slot->sequence = stored->sequence;
	if (result > 0) {
		node->problem.message[0] = 0;
		slot->changed_ms = slot->level == INDEX_MONITORS ? link_clock_ms() : 0;
	}
	if (result >= 0 && node->bytes > node->link->settings->index_size)
		make_room(node);
	result = result < 0 || !slot->cache ? STOP_COPYING : 0;
	pthread_mutex_unlock(&node->lock);
	return result;
}

/* This and the next two let go of the lock while they talk to the server. */
static void copy_slot(struct index_node *node, struct interval_slot *slot)
{
	struct summary_source source = source_of(node, slot);

	slot->wanted = false;
	node->copying = slot;
	pthread_mutex_unlock(&node->lock);
	/* After a failure the run stays unknown, and the next lookup wants it again. */
	store_replay(node->link, source.stream.text, source.filter.text, slot->sequence,
		     copy_message, node, NULL);
	pthread_mutex_lock(&node->lock);
	node->copying = NULL;
	if (slot->cache && !slot->wanted && !summary_cache_size(slot->cache))
		empty_slot(node, slot);
	pthread_cond_broadcast(&node->changed);
}

static void publish_group_summary(struct index_node *node, struct interval_slot *slot)
{
	struct array digests = { 0 }, summary = { 0 };
	int result = summary_cache_merge(slot->cache, &digests, &summary);
	struct message message = { .kind = MESSAGE_GROUP,
				   .items = digests.data,
				   .count = ARRAY_COUNT(&digests, uint64_t),
				   .tail = summary.data,
				   .tail_length = summary.size };

	slot->changed_ms = 0;
	pthread_mutex_unlock(&node->lock);
	/* Without it, clients go on to the level below. */
	if (!result)
		store_put(node->link, subject_of_group(node->name.group, slot->interval).text,
			  &message, false, NULL);
	array_free(&digests);
	array_free(&summary);
	pthread_mutex_lock(&node->lock);
}

static void drop_expired(struct index_node *node)
{
	for (struct interval_slot *slot; (slot = oldest_slot(node));) {
		struct summary_source source = source_of(node, slot);
		jsStreamInfo *info;
		bool expired;

		pthread_mutex_unlock(&node->lock);
		expired = !store_describe(node->link, source.stream.text, source.filter.text, &info,
					  NULL) &&
			  !store_subject_count(info);
		jsStreamInfo_Destroy(info);
		pthread_mutex_lock(&node->lock);
		if (!expired)
			return;
		empty_slot(node, slot);
	}
}

static struct interval_slot *quiet_slot(struct index_node *node)
{
	int64_t now = link_clock_ms();

	for (struct interval_slot *slot = node->slots; slot < node->slots + MOST_CACHES; slot++)
		if (slot->changed_ms && now - slot->changed_ms >= QUIET_MS)
			return slot;
	return NULL;
}

static void run_copier(void *context)
{
	int64_t next_sweep = link_clock_ms() + SWEEP_PERIOD_MS;
	struct index_node *node = context;
	struct interval_slot *slot;

	pthread_mutex_lock(&node->lock);
	while (!node->stopping) {
		make_room(node);
		if ((slot = newest_wanted_slot(node))) {
			copy_slot(node, slot);
		} else if ((slot = quiet_slot(node))) {
			/* A node that has lost its turn must not overwrite a fuller summary. */
			copy_slot(node, slot);
			if (slot == quiet_slot(node))
				publish_group_summary(node, slot);
		} else if (link_clock_ms() >= next_sweep) {
			drop_expired(node);
			next_sweep = link_clock_ms() + SWEEP_PERIOD_MS;
		} else {
			thread_wait_until(&node->changed, &node->lock, link_clock_ms() + TICK_MS);
		}
	}
	pthread_mutex_unlock(&node->lock);
}

static void wait_for_runs(struct index_node *node, const struct message *lookup)
{
	int64_t deadline = link_clock_ms() + INDEX_NODE_TIMEOUT_MS;
	bool missing = false;

	for (size_t i = 0; i < lookup->count; i++) {
		struct run_name run;

		message_item(lookup, i, &run);
		missing |= want(node, lookup->lookup.level, run.interval, run.digest);
	}
	while (missing && (node->copying || newest_wanted_slot(node)) && !node->stopping &&
	       link_clock_ms() < deadline)
		thread_wait_until(&node->changed, &node->lock, deadline);
}

static void test_runs(struct index_node *node, const struct message *lookup,
		      const struct expression *expression, uint8_t *verdicts)
{
	pthread_mutex_lock(&node->lock);
	wait_for_runs(node, lookup);
	for (size_t i = 0; i < lookup->count; i++) {
		struct run_name run;
		struct interval_slot *slot;

		message_item(lookup, i, &run);
		slot = find_slot(node, lookup->lookup.level, run.interval);
		if (slot)
			verdicts[i] = summary_cache_test(slot->cache, run.digest, expression,
							 lookup->lookup.first, lookup->lookup.last);
	}
	node->lookups_answered++;
	pthread_mutex_unlock(&node->lock);
}

/* A lookup that cannot be understood gets no verdicts, which leaves all its runs unknown. */
static void answer_lookup(struct index_node *node, const char *reply, const struct message *lookup)
{
	char *text = lookup ? strndup(lookup->tail, lookup->tail_length) : NULL;
	uint8_t *verdicts = lookup && lookup->count ? calloc(lookup->count, 1) : NULL;
	struct message answer = { .kind = MESSAGE_VERDICTS, .items = verdicts };
	struct expression_error fault;
	struct expression *expression;

	if (text && verdicts &&
	    (lookup->lookup.level == INDEX_MONITORS || lookup->lookup.level == INDEX_GROUPS) &&
	    !expression_parse(text, 0, &expression, &fault)) {
		test_runs(node, lookup, expression, verdicts);
		answer.count = lookup->count;
		expression_free(expression);
	}
	link_send(node->link, reply, NULL, &answer, NULL);
	free(verdicts);
	free(text);
}

static void answer_lookups(void *context)
{
	struct index_node *node = context;
	struct delivery delivery = { 0 };
	int result;

	while ((result = link_receive(node->lookups, TICK_MS, MESSAGE_LOOKUP, &delivery)) !=
	       -ENOTCONN)
		if (delivery.raw && natsMsg_GetReply(delivery.raw))
			answer_lookup(node, natsMsg_GetReply(delivery.raw),
				      result ? NULL : &delivery.message);
}

int index_node_start(struct nats_link *link, const struct monitor_name *name,
		     struct index_node **node, struct error *error)
{
	struct index_node *made = calloc(1, sizeof(*made));
	int result;

	*node = made;
	if (!made)
		return error_set(error, -ENOMEM, "out of memory for the index node");
	made->link = link;
	made->name = *name;
	pthread_mutex_init(&made->lock, NULL);
	pthread_cond_init(&made->changed, NULL);
	result = link_listen(link, subject_of_monitor("lookup", name).text, &made->lookups, error);
	result = result ?: thread_start(&made->copier, run_copier, made, error);
	return result ?: thread_start(&made->answerer, answer_lookups, made, error);
}

json_t *index_node_status(struct index_node *node)
{
	json_int_t intervals = 0;
	json_t *status;

	pthread_mutex_lock(&node->lock);
	for (size_t i = 0; i < MOST_CACHES; i++)
		intervals += node->slots[i].cache && node->slots[i].level == INDEX_MONITORS;
	status = json_pack("{sI sI sI so}", "intervals", intervals, "bytes",
			   (json_int_t)node->bytes, "lookups", (json_int_t)node->lookups_answered,
			   "problem", json_of_message(node->problem.message));
	pthread_mutex_unlock(&node->lock);
	return status;
}

void index_node_stop(struct index_node *node)
{
	if (!node)
		return;
	pthread_mutex_lock(&node->lock);
	node->stopping = true;
	pthread_cond_broadcast(&node->changed);
	pthread_mutex_unlock(&node->lock);
	thread_join(&node->answerer);
	thread_join(&node->copier);
	natsSubscription_Destroy(node->lookups);
	for (size_t i = 0; i < MOST_CACHES; i++)
		summary_cache_destroy(node->slots[i].cache);
	pthread_cond_destroy(&node->changed);
	pthread_mutex_destroy(&node->lock);
	free(node);
}
