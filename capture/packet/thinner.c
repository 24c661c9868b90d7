#include "capture/packet/thinner.h"

#include <errno.h>
#include <netinet/tcp.h>
#include <stdlib.h>
#include <string.h>
#define XXH_INLINE_ALL
#include <xxhash.h>

#include "capture/packet/decode_plain.h"
#include "common/clock.h"
#include "common/huge_pages.h"
#include "common/macros.h"
#include "common/units.h"

#define MAX_CUTOFF (2ULL << 30)
#define MIN_FLOW_TABLE (64ULL << 10)
#define MAX_FLOW_TABLE (16ULL << 30)
#define MAX_WINDOW NS_PER_SECOND
/* A flow that was silent for this many seconds starts afresh. */
#define FLOW_IDLE 300
#define WAYS 4
/* Recent packets get a place for each so many nanoseconds of the window, within these bounds. */
#define PACKET_SPACING_NS 250
#define MIN_RECENT_BUCKETS 1024U
#define MAX_RECENT_BUCKETS 65536U
/* The tables are larger than the caches, so the places of so many packets are fetched together. */
#define GROUP 128U
#define IPV4_HEADER 20U
#define IPV6_HEADER 40U

struct counted_flow {
	uint64_t hash;
	uint32_t bytes;
	uint32_t seen; /* seconds */
};

struct recent_packet {
	uint64_t hash;
	int64_t time;
};

struct thinner {
	struct thinner_settings settings;
	struct counted_flow (*flows)[WAYS];
	uint64_t flow_buckets;
	struct recent_packet (*recent)[WAYS];
	uint64_t recent_buckets;
};

struct fingerprint {
	uint64_t packet;
	uint64_t flow; /* 0 if no cutoff applies */
	uint8_t tcp_flags;
};

int thinner_settings_set(struct thinner_settings *settings, const char *key, const char *value,
			 struct error *error)
{
	int result = -ENOENT;

	if (!strcmp(key, "drop_duplicates")) {
		result = units_parse_switch(value, &settings->drop_duplicates, error);
	} else if (!strcmp(key, "duplicate_window")) {
		result = units_parse_duration(value, &settings->duplicate_window, error);
		if (!result && settings->duplicate_window >= MAX_WINDOW)
			return error_set(
				error, -EINVAL,
				"'%s' would take retransmissions for duplicates; give less than a second, such as 2ms",
				value);
	} else if (!strcmp(key, "flow_cutoff")) {
		result = units_parse_size(value, &settings->flow_cutoff, error);
		if (!result && settings->flow_cutoff > MAX_CUTOFF)
			return error_set(error, -EINVAL,
					 "'%s' is out of range; give up to 2G, or 0 for no cutoff",
					 value);
	} else if (!strcmp(key, "flow_table")) {
		result = units_parse_size(value, &settings->flow_table, error);
		if (!result && (settings->flow_table < MIN_FLOW_TABLE ||
				settings->flow_table > MAX_FLOW_TABLE))
			return error_set(error, -EINVAL, "'%s' is out of range; give 64K to 16G",
					 value);
	}
	return result;
}

int thinner_create(const struct thinner_settings *settings, struct thinner **thinner,
		   struct error *error)
{
	struct thinner *made;

	*thinner = NULL;
	if (!settings->flow_cutoff && !settings->drop_duplicates)
		return 0;
	made = calloc(1, sizeof(*made));
	if (!made)
		return error_set(error, -ENOMEM, "out of memory");
	made->settings = *settings;
	made->flow_buckets = settings->flow_table / sizeof(*made->flows);
	made->recent_buckets =
		MIN(MAX(settings->duplicate_window / PACKET_SPACING_NS / WAYS, MIN_RECENT_BUCKETS),
		    MAX_RECENT_BUCKETS);
	if (settings->flow_cutoff)
		made->flows = huge_pages_alloc(made->flow_buckets * sizeof(*made->flows));
	if (settings->drop_duplicates)
		made->recent = huge_pages_alloc(made->recent_buckets * sizeof(*made->recent));
	if ((settings->flow_cutoff && !made->flows) ||
	    (settings->drop_duplicates && !made->recent)) {
		thinner_destroy(made);
		return error_set(error, -ENOMEM, "out of memory for the table of flows");
	}
	*thinner = made;
	return 0;
}

void thinner_destroy(struct thinner *thinner)
{
	if (!thinner)
		return;
	huge_pages_free(thinner->flows, thinner->flow_buckets * sizeof(*thinner->flows));
	huge_pages_free(thinner->recent, thinner->recent_buckets * sizeof(*thinner->recent));
	free(thinner);
}

/* One wide multiplication, where XXH3 would spend most of its time on setting up. */
static inline uint64_t hash_words(uint64_t first, uint64_t second)
{
#ifdef __SIZEOF_INT128__
	__uint128_t product =
		(__uint128_t)(first ^ 0x9e3779b97f4a7c15ULL) * (second ^ 0xd6e8feb86659fd93ULL);

	return (uint64_t)product ^ (uint64_t)(product >> 64);
#else
	return XXH3_64bits((const uint64_t[]){ first, second }, 2 * sizeof(first));
#endif
}

/*
 * A switch mirrors a packet as it enters and again as it leaves, perhaps routed. So the link
 * header, the tags, the padding, the hop limit and the header's checksum are left out.
 */
static inline __attribute__((always_inline)) uint64_t
hash_datagram(const struct packet *packet, const struct packet_layer *layer)
{
	const uint8_t *ip = packet->data + layer->offset;
	uint32_t length = packet->captured_length - layer->offset;
	bool is_ipv4 = layer->family == FAMILY_IPV4;
	uint32_t stated = load_be16(ip + (is_ipv4 ? 2 : 4));
	uint64_t start[2] = { load_le64(ip), load_le64(ip + 8) };

	/* With segmentation offload the stated length can be 0. */
	if (stated >= (is_ipv4 ? IPV4_HEADER : 1))
		length = MIN(length, stated + (is_ipv4 ? 0 : IPV6_HEADER));
	start[0] &= is_ipv4 ? UINT64_MAX : ~(0xffULL << 56);
	start[1] &= is_ipv4 ? ~0xffff00ffULL : UINT64_MAX;
	return XXH3_64bits(ip + sizeof(start), length - sizeof(start)) ^
	       hash_words(start[0], start[1]);
}

static inline uint64_t hash_end(const struct address *address, uint64_t rest)
{
	return hash_words(hash_words(address->words[0], address->words[1]), rest);
}

/* The same in both directions. */
static inline __attribute__((always_inline)) uint64_t hash_flow(const struct packet_layer *layer)
{
	uint64_t protocol = (uint64_t)layer->protocol << 32;

	return hash_end(&layer->source, protocol | layer->source_port) +
	       hash_end(&layer->destination, protocol | layer->destination_port);
}

static struct counted_flow *flow_bucket(const struct thinner *thinner, uint64_t hash)
{
	return thinner->flows[(hash >> 32) * thinner->flow_buckets >> 32];
}

static struct recent_packet *recent_bucket(const struct thinner *thinner, uint64_t hash)
{
	return thinner->recent[(hash >> 32) * thinner->recent_buckets >> 32];
}

static __attribute__((noinline)) void take_any_fingerprint(const struct thinner *thinner,
							   const struct packet *packet,
							   struct fingerprint *print)
{
	struct packet_fields fields;

	packet_decode_in_steps(packet, &fields);

	const struct packet_layer *outer = &fields.layers[0];
	const struct packet_layer *layer = packet_main_layer(&fields);
	bool is_ip = fields.layer_count && outer->family != FAMILY_ARP &&
		     packet->captured_length - outer->offset >= IPV4_HEADER;

	*print = (struct fingerprint){ 0 };
	if (thinner->recent)
		print->packet = is_ip ? hash_datagram(packet, outer)
				      : XXH3_64bits(packet->data, packet->captured_length);
	/* Later fragments name no flow, and are of no use without the first. */
	if (thinner->flows && layer &&
	    (layer->flags & (LAYER_HAS_PORTS | LAYER_FRAGMENT)) == LAYER_HAS_PORTS) {
		print->flow = hash_flow(layer);
		print->tcp_flags = layer->tcp_flags;
	}
}

static __attribute__((noinline, flatten)) void take_fingerprints(const struct thinner *thinner,
								 const struct packet *packet,
								 unsigned int count,
								 struct fingerprint *print)
{
	const bool wants_flow = thinner->flows, wants_packet = thinner->recent;

	for (; count; count--, packet++, print++) {
		struct plain_packet plain;

		if (!decode_plain(packet, &plain)) {
			take_any_fingerprint(thinner, packet, print);
			continue;
		}
		print->tcp_flags = plain.layer.tcp_flags;
		print->flow = wants_flow ? hash_flow(&plain.layer) : 0;
		print->packet = wants_packet ? hash_datagram(packet, &plain.layer) : 0;
	}
}

static bool is_duplicate(struct thinner *thinner, uint64_t hash, int64_t time)
{
	struct recent_packet *bucket = recent_bucket(thinner, hash);

#pragma GCC unroll 4
	for (unsigned int way = 0; way < WAYS; way++)
		if (bucket[way].hash == hash &&
		    (uint64_t)llabs(time - bucket[way].time) <= thinner->settings.duplicate_window)
			return true;
#pragma GCC unroll 4
	for (unsigned int way = WAYS - 1; way; way--)
		bucket[way] = bucket[way - 1];
	bucket[0] = (struct recent_packet){ hash, time };
	return false;
}

/* Times may also step back. */
static uint32_t live_bytes(const struct counted_flow *flow, uint32_t now)
{
	return flow->bytes * (now - flow->seen + (FLOW_IDLE - 1) < 2 * FLOW_IDLE - 1);
}

/* A new flow takes the place of the smallest, so that a flood does not push out the bulk ones. */
static struct counted_flow *find_flow(struct thinner *thinner, uint64_t hash, uint32_t now)
{
	struct counted_flow *bucket = flow_bucket(thinner, hash);
	uint64_t least = UINT64_MAX; /* bytes, and the way below them */
	unsigned int matches = 0;

	/* Which way has the flow is too random for a processor to predict. */
#pragma GCC unroll 4
	for (unsigned int way = 0; way < WAYS; way++)
		matches |= (unsigned int)(bucket[way].hash == hash) << way;
	if (matches)
		return &bucket[__builtin_ctz(matches)];
#pragma GCC unroll 4
	for (unsigned int way = 0; way < WAYS; way++)
		least = MIN(least, (uint64_t)live_bytes(&bucket[way], now) * WAYS + way);
	bucket[least % WAYS] = (struct counted_flow){ .hash = hash };
	return &bucket[least % WAYS];
}

static bool is_beyond_cutoff(struct thinner *thinner, const struct fingerprint *print,
			     const struct packet *packet)
{
	uint32_t now = (uint64_t)packet->time / NS_PER_SECOND;
	struct counted_flow *flow = find_flow(thinner, print->flow, now);
	uint64_t before = live_bytes(flow, now) * !(print->tcp_flags & TH_SYN);

	flow->bytes = MIN(before + packet->wire_length, MAX_CUTOFF);
	flow->seen = now;
	return before >= thinner->settings.flow_cutoff && !(print->tcp_flags & (TH_FIN | TH_RST));
}

static __attribute__((noinline, flatten)) void judge(const struct thinner *shared,
						     const struct packet *packets,
						     const struct fingerprint *prints,
						     unsigned int count, enum thinning *verdicts)
{
	/* A copy, which the stores into the tables cannot be taken to change. */
	struct thinner thinner = *shared;

	/* A miss of the TLB holds up what follows it, so only adjacent ones overlap. */
	for (unsigned int i = 0; thinner.flows && i < count; i++)
		__builtin_prefetch(flow_bucket(&thinner, prints[i].flow), 1);
	for (unsigned int i = 0; thinner.recent && i < count; i++)
		__builtin_prefetch(recent_bucket(&thinner, prints[i].packet), 1);
	for (unsigned int i = 0; i < count; i++) {
		if (thinner.recent && is_duplicate(&thinner, prints[i].packet, packets[i].time))
			verdicts[i] = THIN_DUPLICATE;
		else if (prints[i].flow && is_beyond_cutoff(&thinner, &prints[i], &packets[i]))
			verdicts[i] = THIN_CUTOFF;
		else
			verdicts[i] = THIN_KEEP;
	}
}

void thinner_classify(struct thinner *thinner, const struct packet *packets, unsigned int count,
		      enum thinning *verdicts)
{
	for (unsigned int first = 0; first < count; first += GROUP) {
		unsigned int size = MIN(GROUP, count - first);
		struct fingerprint prints[GROUP];

		take_fingerprints(thinner, packets + first, size, prints);
		judge(thinner, packets + first, prints, size, verdicts + first);
	}
}
