#include "capture/index/draft.h"

#include "capture/index/keys.h"
#include "capture/index/ranges.h"
#include "capture/index/ranking.h"
#include "capture/index/tuples.h"
#include "capture/packet/decode_plain.h"
#include "common/macros.h"

/* Packets pass each stage together, so that table slots are fetched before they are needed. */
#define BATCH 32
#define PREFETCH_DISTANCE 2048
#define MAX_FLOWS (2 * MAX_MEMBERS * CHUNK_MAX_PACKETS)
#define FLOW_KEY_SIZE offsetof(struct flow, leaf)
#define PATH_KEY_SIZE (offsetof(struct tree_path, flags) + 1)

static_assert(sizeof(struct flow) == 64, "a flow is a cache line");
static_assert(MAX_MEMBERS * CHUNK_MAX_PACKETS < UINT16_MAX, "packets are counted in 16 bits");

struct leaf {
	struct tree_path path;
	uint64_t amount;
	uint64_t referred_amount;
	struct member_set chunks;
};

struct flow_key {
	struct address ends[2];
	uint64_t rest; /* the ports, protocol and flags */
	uint64_t hash;
};

struct batched_packet {
	struct flow_key key; /* of the last layer */
	struct packet packet;
	uint32_t minute;
	bool is_simple; /* one layer, with no extension headers, fragments or ICMP */
	struct packet_fields fields;
};

struct packet_batch {
	struct member_set chunk;
	uint32_t new_flows; /* in this chunk so far */
	unsigned int count;
	uint32_t may_be_named; /* a bit for each packet */
	struct batched_packet packets[BATCH];
};

struct draft *draft_create(void)
{
	struct draft *draft = calloc(1, sizeof(*draft));

	if (draft) {
		draft->secret = table_secret();
		draft_clear(draft);
	}
	return draft;
}

void draft_clear(struct draft *draft)
{
	draft->earlier_chunks += draft->chunk_count;
	draft->chunk_count = 0;
	draft->totals = TOTALS_EMPTY;
	ranges_init(&draft->ranges);
	table_clear(&draft->flows);
	table_clear(&draft->tags);
	table_clear(&draft->leaves);
	table_clear(&draft->icmp_flows);
	table_clear(&draft->names);
	table_clear(&draft->straddling);
	draft->out_of_memory = false;
	draft->lacks_names = false;
	memset(draft->chunk_flows, 0, sizeof(draft->chunk_flows));
}

void draft_destroy(struct draft *draft)
{
	if (!draft)
		return;
	table_free(&draft->flows);
	table_free(&draft->tags);
	table_free(&draft->leaves);
	table_free(&draft->icmp_flows);
	table_free(&draft->names);
	table_free(&draft->straddling);
	name_finder_destroy(draft->finder);
	free(draft);
}

bool draft_is_full(const struct draft *draft)
{
	return draft->chunk_count == MAX_MEMBERS || draft->flows.count >= MAX_FLOWS ||
	       draft->tags.count >= MAX_FLOWS || draft->names.count >= MAX_FLOWS ||
	       draft->icmp_flows.count >= MAX_FLOWS;
}

int draft_describe_chunk(const void *bytes, size_t length, struct chunk_row *row)
{
	struct chunk_reader reader;
	struct packet packet;
	int result = chunk_open(&reader, bytes, length);

	if (result)
		return result;
	row->gap_cause = reader.header.gap_cause;
	row->totals = row->gap_cause ? chunk_header_totals(&reader.header) : TOTALS_EMPTY;
	while (!row->gap_cause && (result = chunk_next(&reader, &packet)) > 0)
		totals_add(&row->totals,
			   &(struct totals){ packet.time, packet.time, 1, packet.wire_length });
	if (!row->gap_cause && (!row->totals.packets || row->totals.packets > CHUNK_MAX_PACKETS))
		return -EBADMSG;
	return result;
}

static inline __attribute__((always_inline)) void
make_key(uint64_t secret, const struct packet_layer *layer, bool layered, struct flow_key *key)
{
	unsigned int reversed = ranking_flow_is_reversed(layer);
	uint64_t flags = (layer->flags & LAYER_HAS_PORTS ? FLOW_HAS_PORTS : 0) |
			 (layer->family == FAMILY_ARP ? FLOW_ARP : 0) |
			 (layered ? FLOW_LAYERED : 0);
	uint64_t ports = (uint64_t)layer->source_port << 16 * reversed |
			 (uint64_t)layer->destination_port << 16 * !reversed;
	uint64_t rest = ports | (uint64_t)layer->protocol << 32 | flags << 40;
	const uint64_t source[2] = { layer->source.words[0], layer->source.words[1] };
	const uint64_t destination[2] = { layer->destination.words[0],
					  layer->destination.words[1] };

	/* Directions alternate at random, so a mask and a sum are much cheaper than a branch. */
	for (int word = 0; word < 2; word++) {
		uint64_t swap = (source[word] ^ destination[word]) & -(uint64_t)reversed;

		key->ends[0].words[word] = source[word] ^ swap;
		key->ends[1].words[word] = destination[word] ^ swap;
	}
	key->rest = rest;
	key->hash = table_mix(table_fold(secret, source[0], source[1]) +
				      table_fold(secret, destination[0], destination[1]),
			      rest);
}

static inline struct flow *note_flow(struct draft *draft, struct packet_batch *batch,
				     const struct flow_key *key)
{
	struct flow *flow = table_row(&draft->flows, key->hash, key, FLOW_KEY_SIZE, sizeof(*flow));

	batch->new_flows += !members_any(members_and(flow->chunks, batch->chunk));
	flow->chunks = members_or(flow->chunks, batch->chunk);
	return flow;
}

static __attribute__((noinline)) void note_tags(struct draft *draft,
						const struct packet_fields *fields)
{
	for (unsigned int i = 0; i < fields->tag_count; i++) {
		const struct packet_tag *tag = &fields->tags[i];
		struct address value = { .words = { tag->feature, tag->value } };
		struct key_row *row =
			table_row(&draft->tags, table_hash(draft->secret, tag->feature, tag->value),
				  &value, sizeof(value), sizeof(*row));

		if (!row->hash)
			row->hash = key_hash_tag(tag->feature, tag->value);
		members_add(&row->chunks, draft->chunk_count);
	}
}

static __attribute__((noinline)) struct leaf *
find_leaf(struct draft *draft, const struct packet_fields *fields, uint32_t minute)
{
	struct tree_path path = { .minute = minute };
	uint64_t rest;

	tree_path_classify(&path, fields);
	draft->ranges.features |= path.features;
	rest = path.features | (uint64_t)path.service << 16 | (uint64_t)path.protocol << 32 |
	       (uint64_t)path.flags << 40;
	return table_row(&draft->leaves, table_hash(draft->secret, minute, rest), &path,
			 PATH_KEY_SIZE, sizeof(struct leaf));
}

static void note_icmp(struct draft *draft, const struct packet_layer *layer)
{
	struct flow_tuple tuple;
	struct icmp_flow *flow;

	flow_tuple_of(layer, &tuple);
	flow = tuple_row(&draft->icmp_flows, &tuple, sizeof(*flow));
	members_add(&flow->chunks, draft->chunk_count);
}

/* A packet that is not simple. */
static __attribute__((noinline)) struct leaf *note_layers(struct draft *draft,
							  struct packet_batch *batch,
							  const struct batched_packet *packet,
							  uint64_t amount)
{
	const struct packet_fields *fields = &packet->fields;
	const struct packet_layer *main_layer = packet_main_layer(fields);

	for (unsigned int i = 0; i < fields->layer_count; i++) {
		const struct packet_layer *layer = &fields->layers[i];
		const struct flow_key *key = &packet->key;
		struct flow_key outer;

		if (i + 1 < fields->layer_count) {
			make_key(draft->secret, layer, true, &outer);
			key = &outer;
		}
		note_flow(draft, batch, key)->amount += layer == main_layer ? amount : 0;
		if (layer->flags & LAYER_HAS_ICMP_TYPE)
			note_icmp(draft, layer);
		if (layer->extensions)
			ranges_add_protocols(&draft->ranges, layer->protocol, layer->extensions);
	}
	return find_leaf(draft, fields, packet->minute);
}

static inline struct leaf *note_simple(struct draft *draft, struct packet_batch *batch,
				       const struct batched_packet *packet, uint64_t amount)
{
	struct flow *flow = note_flow(draft, batch, &packet->key);
	struct leaf *leaves = draft->leaves.rows;
	struct leaf *leaf;

	flow->amount += amount;
	if (flow->leaf) {
		leaf = &leaves[flow->leaf - 1];
		if (leaf->path.minute == packet->minute &&
		    leaf->path.features == packet->fields.features)
			return leaf;
	}
	leaf = find_leaf(draft, &packet->fields, packet->minute);
	flow->leaf = leaf - leaves + 1;
	return leaf;
}

/* Returns whether it may carry names. */
static __attribute__((noinline)) bool decode_any(uint64_t secret, struct batched_packet *packet)
{
	struct packet_fields *fields = &packet->fields;

	packet_decode_in_steps(&packet->packet, fields);
	packet->is_simple =
		fields->layer_count == 1 && !fields->layers[0].extensions &&
		!(fields->layers[0].flags & (LAYER_QUOTED | LAYER_HAS_ICMP_TYPE | LAYER_FRAGMENT));
	packet->key.hash = 0;
	if (fields->layer_count)
		make_key(secret, &fields->layers[fields->layer_count - 1], fields->layer_count > 1,
			 &packet->key);
	return may_carry_names(&packet->packet, fields);
}

/* Fills the batch, and starts to fetch its flows' slots. Fails as chunk_next() does. */
static __attribute__((noinline)) int read_batch(struct draft *draft, struct chunk_reader *from,
						struct packet_batch *batch)
{
	/* Copies, which the stores below cannot be taken to change. */
	struct chunk_reader reader = *from;
	const struct table flows = draft->flows;
	const uint64_t secret = draft->secret;
	struct batched_packet *next = batch->packets;
	uint32_t may_be_named = 0;
	unsigned int count = 0;
	struct packet packet;
	int result = 0;

	for (; count < BATCH && (result = chunk_next(&reader, &packet)) > 0; count++, next++) {
		struct plain_packet plain;
		bool named;

		__builtin_prefetch(reader.next + PREFETCH_DISTANCE);
		__builtin_prefetch(reader.next + PREFETCH_DISTANCE + 64);
		next->packet = packet;
		next->minute = (uint64_t)packet.time / TREE_MINUTE;
		if (decode_plain(&packet, &plain)) {
			plain_to_fields(&plain, &next->fields);
			next->is_simple = true;
			make_key(secret, &plain.layer, false, &next->key);
			named = layer_may_carry_names(&packet, &plain.layer, plain.header_length);
		} else {
			named = decode_any(secret, next);
		}
		may_be_named |= (uint32_t)named << count;
		table_prefetch(&flows, next->key.hash);
	}
	batch->count = count;
	batch->may_be_named = may_be_named;
	*from = reader;
	return MIN(result, 0);
}

static void note_batch(struct draft *draft, struct packet_batch *batch)
{
	const struct batched_packet *end = batch->packets + batch->count;
	uint32_t shortest = draft->ranges.min_length;
	uint32_t longest = draft->ranges.max_length;

	for (const struct batched_packet *each = batch->packets; each < end; each++)
		table_prefetch_row(&draft->flows, each->key.hash, sizeof(struct flow));
	/* Here, it gives the rows time to arrive. */
	for (uint32_t left = draft->lacks_names ? 0 : batch->may_be_named; left; left &= left - 1) {
		const struct batched_packet *each = &batch->packets[__builtin_ctz(left)];

		draft_note_names(draft, &each->packet, &each->fields);
	}
	for (const struct batched_packet *each = batch->packets; each < end; each++) {
		uint64_t amount = amount_of_packet(each->packet.wire_length);
		struct leaf *leaf = each->is_simple ? note_simple(draft, batch, each, amount)
						    : note_layers(draft, batch, each, amount);

		leaf->amount += amount;
		leaf->chunks = members_or(leaf->chunks, batch->chunk);
		shortest = MIN(shortest, each->packet.wire_length);
		longest = MAX(longest, each->packet.wire_length);
		if (each->fields.tag_count)
			note_tags(draft, &each->fields);
	}
	draft->ranges.min_length = shortest;
	draft->ranges.max_length = longest;
}

static int reserve_for_batch(struct draft *draft)
{
	if (table_reserve(&draft->flows, BATCH * PACKET_MAX_LAYERS, sizeof(struct flow)) ||
	    table_reserve(&draft->tags, BATCH * PACKET_MAX_TAGS, sizeof(struct key_row)) ||
	    table_reserve(&draft->icmp_flows, BATCH * PACKET_MAX_LAYERS,
			  sizeof(struct icmp_flow)) ||
	    table_reserve(&draft->leaves, BATCH, sizeof(struct leaf)))
		return -ENOMEM;
	return 0;
}

static int note_packets(struct draft *draft, const void *bytes, size_t length)
{
	struct chunk_reader reader;
	struct packet_batch batch;
	int result = chunk_open(&reader, bytes, length);

	batch.chunk = members_only(draft->chunk_count);
	batch.new_flows = 0;
	while (!result && reader.next != reader.end) {
		result = reserve_for_batch(draft);
		if (!result)
			result = read_batch(draft, &reader, &batch);
		if (!result)
			note_batch(draft, &batch);
	}
	draft->chunk_flows[draft->chunk_count] = batch.new_flows;
	return draft->out_of_memory ? -ENOMEM : result;
}

int draft_add(struct draft *draft, const struct chunk_row *row, const void *bytes, size_t length)
{
	struct totals held = row->totals;
	int result = 0;

	if (row->gap_cause)
		held.packets = 0;
	else
		result = note_packets(draft, bytes, length);
	if (result)
		return result;
	totals_add(&draft->totals, &held);
	draft->rows[draft->chunk_count++] = *row;
	return 0;
}

static struct tree_item item_of(const struct leaf *leaf, uint64_t amount)
{
	return (struct tree_item){ .path = leaf->path,
				   .packets = amount_by(amount, BY_PACKETS),
				   .bytes = amount_by(amount, BY_BYTES) };
}

int draft_describe_paths(const struct draft *draft, struct tree *tree)
{
	const struct leaf *leaves = draft->leaves.rows;
	int result = 0;

	for (uint32_t i = 0; i < draft->leaves.count && !result; i++) {
		struct tree_item item = item_of(&leaves[i], leaves[i].amount);

		item.chunks = leaves[i].chunks;
		result = tree_add(tree, &item);
	}
	return result;
}

int draft_refer_to_chunk(struct draft *draft, uint32_t stream, struct chunk_reference reference,
			 struct tree *tree)
{
	struct leaf *leaves = draft->leaves.rows;
	int result = 0;

	for (uint32_t i = 0; i < draft->leaves.count && !result; i++) {
		struct leaf *leaf = &leaves[i];
		struct tree_item item = item_of(leaf, leaf->amount - leaf->referred_amount);

		if (!item.packets)
			continue;
		leaf->referred_amount = leaf->amount;
		item.path.stream = stream;
		item.reference = reference;
		result = tree_add(tree, &item);
	}
	return result;
}
