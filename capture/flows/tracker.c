#include "capture/flows/tracker.h"

#include <errno.h>
#include <netinet/tcp.h>

#include "capture/index/tuples.h"
#include "capture/packet/payload.h"
#include "common/clock.h"
#include "common/macros.h"

#define TCP_IDLE_NS ((int64_t)(3600 * NS_PER_SECOND))
#define OTHER_IDLE_NS ((int64_t)(300 * NS_PER_SECOND))
#define DATAGRAM_WAIT_NS ((int64_t)(60 * NS_PER_SECOND))
#define DATAGRAM_SLOTS 8192
/* The slots that a datagram may take, so that those in flight do not push each other out. */
#define DATAGRAM_WAYS 32
#define MAX_NAMES_SIZE (16U << 10)
/* What the open flows' names may take together, for each flow that may be open. */
#define NAME_BYTES_PER_FLOW 256U
#define FIRST_UNPRIVILEGED_PORT 1024

/* Packets that go the same way in one flow. */
struct arrival {
	struct flow_tuple tuple;
	unsigned int sender;
	int64_t first, last;
	uint64_t packets, bytes;
	const char *stream;
	bool mark;
};

/* A fragmented datagram. Until its first fragment comes, the others wait here. */
struct datagram {
	uint64_t key, last_use;
	bool has_first;
	struct arrival arrival;
};

struct flow_tracker {
	struct flow_observer observer;
	struct table flows;
	struct name_finder *finder;
	uint32_t limit;
	int64_t now;
	size_t names_size;
	uint64_t evictions;
	int failure; /* of the observer, while names are being found */
	uint64_t fragments;
	struct datagram datagrams[DATAGRAM_SLOTS];
};

struct flow_tracker *flow_tracker_create(const struct flow_observer *observer, uint32_t limit)
{
	struct flow_tracker *tracker = calloc(1, sizeof(*tracker));

	if (!tracker)
		return NULL;
	tracker->observer = *observer;
	tracker->limit = MAX(limit, 2);
	tracker->finder = name_finder_create();
	if (tracker->finder)
		return tracker;
	free(tracker);
	return NULL;
}

void flow_tracker_destroy(struct flow_tracker *tracker)
{
	if (!tracker)
		return;
	for (uint32_t i = 0; i < tracker->flows.count; i++)
		free(((struct tracked_flow *)tracker->flows.rows)[i].names);
	table_free(&tracker->flows);
	name_finder_destroy(tracker->finder);
	free(tracker);
}

static uint64_t packets_of(const struct tracked_flow *flow)
{
	return flow->packets[0] + flow->packets[1];
}

/* Leaves its row empty. */
static int end_flow(struct flow_tracker *tracker, struct tracked_flow *flow)
{
	int result = 0;

	tracker->names_size -= flow->names_size;
	if (packets_of(flow))
		result = tracker->observer.ended(tracker->observer.context, flow);
	free(flow->names);
	*flow = (struct tracked_flow){ .tuple = flow->tuple };
	return result;
}

static bool has_timed_out(const struct tracked_flow *flow, int64_t time)
{
	int64_t idle = flow->tuple.protocol == IPPROTO_TCP ? TCP_IDLE_NS : OTHER_IDLE_NS;

	return time - flow->last > idle || flow->first - time > idle;
}

static bool is_over(const struct tracked_flow *flow, int64_t now)
{
	return has_timed_out(flow, now) ||
	       (flow_state_of(flow) >= STATE_CLOSED && now - flow->last > DATAGRAM_WAIT_NS);
}

/* Lone packets go first, so that a flood does not cut up the conversations beside it. */
static uint64_t worth_of(const struct tracked_flow *flow)
{
	return (uint64_t)(packets_of(flow) > 2) << 63 | flow->last;
}

static int compare_numbers(const void *one, const void *other)
{
	return (*(const uint64_t *)one > *(const uint64_t *)other) -
	       (*(const uint64_t *)one < *(const uint64_t *)other);
}

/* From a sample. */
static uint64_t median_worth(const struct table *table)
{
	const struct tracked_flow *flows = table->rows;
	uint64_t sample[255];

	for (size_t i = 0; i < ARRAY_LENGTH(sample); i++)
		sample[i] = worth_of(&flows[i * table->count / ARRAY_LENGTH(sample)]);
	qsort(sample, ARRAY_LENGTH(sample), sizeof(*sample), compare_numbers);
	return sample[ARRAY_LENGTH(sample) / 2];
}

static bool is_fuller_than(const struct flow_tracker *tracker, uint32_t flows)
{
	return tracker->flows.count >= flows ||
	       tracker->names_size >= (size_t)flows * NAME_BYTES_PER_FLOW + MAX_NAMES_SIZE;
}

/* Ends the flows that are over, and if `evict` the less active half too. */
static int sweep(struct flow_tracker *tracker, bool evict)
{
	struct tracked_flow *flows = tracker->flows.rows;
	uint64_t median = evict ? median_worth(&tracker->flows) : 0;
	uint32_t count = tracker->flows.count;
	int result = 0;

	for (uint32_t i = 0; i < count && !result; i++) {
		bool evicted = evict && worth_of(&flows[i]) <= median;

		tracker->evictions += evicted;
		if (evicted || is_over(&flows[i], tracker->now))
			result = end_flow(tracker, &flows[i]);
	}
	/* The rows that stay move down, which never overwrites one that is still to be read. */
	table_reset(&tracker->flows);
	for (uint32_t i = 0; i < count; i++) {
		struct tracked_flow flow = flows[i];

		if (packets_of(&flow))
			*(struct tracked_flow *)tuple_row(&tracker->flows, &flow.tuple,
							  sizeof(flow)) = flow;
	}
	return result;
}

static int find_flow(struct flow_tracker *tracker, const struct flow_tuple *tuple,
		     struct tracked_flow **flow)
{
	int result = 0;

	if (is_fuller_than(tracker, tracker->limit)) {
		result = sweep(tracker, false);
		while (!result && is_fuller_than(tracker, tracker->limit - tracker->limit / 4))
			result = sweep(tracker, true);
	}
	if (!result)
		result = table_reserve(&tracker->flows, 1, sizeof(**flow));
	if (!result)
		*flow = tuple_row(&tracker->flows, tuple, sizeof(**flow));
	return result;
}

/* A capture that starts in the middle may see the server first. */
static unsigned int guess_client(const struct arrival *arrival)
{
	const uint16_t *ports = arrival->tuple.ports;
	bool from_server = arrival->tuple.flags & LAYER_HAS_PORTS &&
			   ports[arrival->sender] < FIRST_UNPRIVILEGED_PORT &&
			   ports[!arrival->sender] >= FIRST_UNPRIVILEGED_PORT;

	return arrival->sender ^ from_server;
}

static void count_arrival(struct tracked_flow *flow, const struct arrival *arrival)
{
	if (!packets_of(flow)) {
		flow->first = arrival->first;
		flow->stream = arrival->stream;
		flow->client = guess_client(arrival);
	}
	flow->first = MIN(flow->first, arrival->first);
	flow->last = MAX(flow->last, arrival->last);
	flow->packets[arrival->sender] += arrival->packets;
	flow->bytes[arrival->sender] += arrival->bytes;
	flow->marked |= arrival->mark;
}

struct tcp_segment {
	uint8_t flags;
	uint32_t initial_sequence; /* the client's, as a SYN or its answer gives it */
};

static struct tcp_segment segment_of(const struct packet *packet, const struct packet_layer *layer)
{
	const uint8_t *header = packet->data + layer->transport_offset;
	uint8_t flags = layer->tcp_flags;

	if (!(flags & TH_SYN))
		return (struct tcp_segment){ flags, 0 };
	return (struct tcp_segment){ flags, flags & TH_ACK ? load_be32(header + 8) - 1
							   : load_be32(header + 4) };
}

static bool opens_another(const struct tracked_flow *flow, unsigned int sender,
			  struct tcp_segment segment)
{
	if ((segment.flags & (TH_SYN | TH_ACK)) != TH_SYN)
		return false;
	if (!flow->has_syn)
		return true;
	/* Both ends may open at once. */
	if (sender != flow->client)
		return flow->past_handshake;
	return segment.initial_sequence != flow->initial_sequence ||
	       flow_state_of(flow) == STATE_CLOSED;
}

static void note_segment(struct tracked_flow *flow, unsigned int sender, struct tcp_segment segment)
{
	if (segment.flags & TH_SYN && !flow->has_syn) {
		flow->has_syn = true;
		flow->client = segment.flags & TH_ACK ? !sender : sender;
		flow->initial_sequence = segment.initial_sequence;
	}
	flow->past_handshake |= !(segment.flags & (TH_SYN | TH_RST));
	flow->tcp_flags[sender] |= segment.flags;
}

/* `segment` is NULL unless the packet has TCP's flags. */
static int arrive(struct flow_tracker *tracker, const struct arrival *arrival,
		  const struct tcp_segment *segment)
{
	struct tracked_flow *flow = NULL;
	int result = find_flow(tracker, &arrival->tuple, &flow);

	if (result)
		return result;
	if (packets_of(flow) && (has_timed_out(flow, arrival->first) ||
				 (segment && opens_another(flow, arrival->sender, *segment))))
		result = end_flow(tracker, flow);
	count_arrival(flow, arrival);
	if (segment)
		note_segment(flow, arrival->sender, *segment);
	return result;
}

/* Counts the fragments that wait: for their flow, or for one without ports if it is unknown. */
static int release_fragments(struct flow_tracker *tracker, struct datagram *datagram)
{
	int result = datagram->arrival.packets ? arrive(tracker, &datagram->arrival, NULL) : 0;

	datagram->arrival.packets = 0;
	datagram->arrival.bytes = 0;
	return result;
}

/* The slot that has the key, or else the least recently used of those that could. */
static struct datagram *find_datagram(struct flow_tracker *tracker, uint64_t key)
{
	size_t set = (key >> 32) % (DATAGRAM_SLOTS / DATAGRAM_WAYS);
	struct datagram *ways = &tracker->datagrams[set * DATAGRAM_WAYS], *oldest = ways;

	for (size_t i = 0; i < DATAGRAM_WAYS; i++) {
		if (ways[i].key == key)
			return &ways[i];
		if (ways[i].last_use < oldest->last_use)
			oldest = &ways[i];
	}
	return oldest;
}

static int note_fragment(struct flow_tracker *tracker, const struct packet_layer *layer,
			 const struct ip_fragment *fragment, const struct arrival *arrival)
{
	uint64_t key =
		table_hash(table_hash(table_hash(table_secret(), layer->source.words[0],
						 layer->source.words[1]),
				      layer->destination.words[0], layer->destination.words[1]),
			   fragment->id, fragment->protocol);
	struct datagram *datagram = find_datagram(tracker, key);
	struct arrival *waiting = &datagram->arrival;
	int result = 0;

	if (datagram->key != key || llabs(arrival->first - waiting->last) > DATAGRAM_WAIT_NS) {
		result = release_fragments(tracker, datagram);
		*datagram = (struct datagram){ .key = key, .arrival = *arrival };
		waiting->packets = waiting->bytes = 0;
	}
	datagram->last_use = ++tracker->fragments;
	waiting->last = arrival->last;
	waiting->mark |= arrival->mark;
	if (layer->flags & LAYER_LATER_FRAGMENT) {
		waiting->packets += arrival->packets;
		waiting->bytes += arrival->bytes;
	} else {
		datagram->has_first = true;
		waiting->tuple = arrival->tuple;
		waiting->sender = arrival->sender;
	}
	return result || !datagram->has_first ? result : release_fragments(tracker, datagram);
}

static int keep_name(struct flow_tracker *tracker, struct tracked_flow *flow, const char *name,
		     size_t length)
{
	for (uint32_t at = 0; at < flow->names_size; at += strlen(flow->names + at) + 1)
		if (!strcmp(flow->names + at, name))
			return 0;
	if (flow->names_size + length + 1 > MAX_NAMES_SIZE) {
		flow->has_more_names = true;
		return 0;
	}

	char *names = realloc(flow->names, flow->names_size + length + 1);

	if (!names)
		return -ENOMEM;
	memcpy(names + flow->names_size, name, length + 1);
	flow->names = names;
	flow->names_size += length + 1;
	tracker->names_size += length + 1;
	return 0;
}

static void see_name(void *context, const struct name_sighting *sighting)
{
	struct flow_tracker *tracker = context;
	const struct flow_observer *observer = &tracker->observer;
	struct tracked_flow *flow = tuple_find(&tracker->flows, sighting->tuple);

	if (!flow || tracker->failure)
		return;
	if (observer->named)
		tracker->failure =
			observer->named(observer->context, flow, sighting->name, sighting->length);
	else if (!flow->has_more_names)
		tracker->failure = keep_name(tracker, flow, sighting->name, sighting->length);
}

int flow_tracker_add(struct flow_tracker *tracker, const struct packet *packet,
		     const struct packet_fields *fields, const char *stream, bool mark)
{
	const struct packet_layer *layer = packet_flow_layer(fields);
	struct arrival arrival = { .first = packet->time,
				   .last = packet->time,
				   .packets = 1,
				   .bytes = packet->wire_length,
				   .stream = stream,
				   .mark = mark };
	struct ip_fragment fragment;
	int result = 0;

	if (!layer)
		return 0;
	tracker->now = packet->time;
	arrival.sender = flow_tuple_of(layer, &arrival.tuple);
	if (layer->flags & LAYER_HAS_TCP_FLAGS) {
		struct tcp_segment segment = segment_of(packet, layer);

		result = arrive(tracker, &arrival, &segment);
	} else if (!(layer->flags & LAYER_LATER_FRAGMENT) ||
		   !ip_fragment_of(packet, layer, &fragment)) {
		result = arrive(tracker, &arrival, NULL);
	}
	for (const struct packet_layer *outer = fields->layers; outer <= layer && !result; outer++)
		if (outer->flags & LAYER_FRAGMENT && ip_fragment_of(packet, outer, &fragment))
			result = note_fragment(tracker, outer, &fragment, &arrival);
	if (!result && may_carry_names(packet, fields))
		names_find(tracker->finder, packet, fields, 0,
			   &(struct name_watcher){ see_name, tracker });
	return result ? result : tracker->failure;
}

int flow_tracker_finish(struct flow_tracker *tracker)
{
	int result = 0;

	for (size_t i = 0; i < DATAGRAM_SLOTS && !result; i++)
		result = release_fragments(tracker, &tracker->datagrams[i]);
	for (uint32_t i = 0; i < tracker->flows.count && !result; i++)
		result = end_flow(tracker, (struct tracked_flow *)tracker->flows.rows + i);
	return result;
}

uint64_t flow_tracker_evictions(const struct flow_tracker *tracker)
{
	return tracker->evictions;
}

enum flow_state flow_state_of(const struct tracked_flow *flow)
{
	uint8_t from_server = flow->tcp_flags[!flow->client];
	uint8_t either = flow->tcp_flags[0] | flow->tcp_flags[1];

	if (flow->tuple.protocol != IPPROTO_TCP || !flow->tuple.flags)
		return STATE_NONE;
	if (flow->tcp_flags[0] & flow->tcp_flags[1] & TH_FIN)
		return STATE_CLOSED;
	if (flow->has_syn && !flow->past_handshake && (from_server & (TH_SYN | TH_RST)) == TH_RST)
		return STATE_REFUSED;
	if (either & TH_RST)
		return STATE_RESET;
	if (either & TH_FIN)
		return STATE_CLOSING;
	if (flow->past_handshake || !flow->has_syn)
		return STATE_ESTABLISHED;
	return from_server & TH_SYN ? STATE_SYN_RECEIVED : STATE_SYN_SENT;
}

const char *flow_state_name(enum flow_state state)
{
	static const char *const names[] = {
		[STATE_SYN_SENT] = "syn-sent",
		[STATE_SYN_RECEIVED] = "syn-received",
		[STATE_ESTABLISHED] = "established",
		[STATE_CLOSING] = "closing",
		[STATE_CLOSED] = "closed",
		[STATE_REFUSED] = "refused",
		[STATE_RESET] = "reset",
	};

	return names[state];
}
