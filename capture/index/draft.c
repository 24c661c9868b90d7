#include "capture/index/draft.h"

#include "capture/index/keys.h"
#include "capture/index/ranges.h"
#include "capture/index/ranking.h"
#include "capture/index/tuples.h"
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

struct packet_batch {
	struct member_set chunk;
	uint32_t new_flows; /* in this chunk so far */
	unsigned int count;
	struct packet packets[BATCH];
	uint32_t minutes[BATCH];
	struct flow_key keys[BATCH]; /* of each last layer */
	struct packet_fields fields[BATCH];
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

static inline void make_key(const struct draft *draft, const struct packet_layer *layer,
			    bool layered, struct flow_key *key)
{
	unsigned int reversed = ranking_flow_is_reversed(layer);
	uint64_t flags = (layer->flags & LAYER_HAS_PORTS ? FLOW_HAS_PORTS : 0) |
			 (layer->family == FAMILY_ARP ? FLOW_ARP : 0) |
			 (layered ? FLOW_LAYERED : 0);
	uint64_t ports = (uint64_t)layer->source_port << 16 * reversed |
			 (uint64_t)layer->destination_port << 16 * !reversed;
	uint64_t rest = ports | (uint64_t)layer->protocol << 32 | flags << 40;
	const uint64_t *source = layer->source.words;
	const uint64_t *destination = layer->destination.words;

	/* Directions alternate at random, so indexes and a sum are much cheaper than a branch. */
	key->ends[reversed] = layer->source;
	key->ends[!reversed] = layer->destination;
	key->rest = rest;
	key->hash = table_mix(table_fold(draft->secret, source[0], source[1]) +
				      table_fold(draft->secret, destination[0], destination[1]),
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

static void note_tags(struct draft *draft, const struct packet_fields *fields)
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

static struct leaf *find_leaf(struct draft *draft, const struct packet_fields *fields,
			      uint32_t minute)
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

/* A packet with no layer, several, extension headers or ICMP. */
static struct leaf *note_layers(struct draft *draft, struct packet_batch *batch,
				unsigned int packet, uint64_t amount)
{
	const struct packet_fields *fields = &batch->fields[packet];
	const struct packet_layer *main_layer = packet_main_layer(fields);

	for (unsigned int i = 0; i < fields->layer_count; i++) {
		const struct packet_layer *layer = &fields->layers[i];
		const struct flow_key *key = &batch->keys[packet];
		struct flow_key outer;

		if (i + 1 < fields->layer_count) {
			make_key(draft, layer, true, &outer);
			key = &outer;
		}
		note_flow(draft, batch, key)->amount += layer == main_layer ? amount : 0;
		if (layer->flags & LAYER_HAS_ICMP_TYPE)
			note_icmp(draft, layer);
		if (layer->extensions)
			ranges_add_protocols(&draft->ranges, layer->protocol, layer->extensions);
	}
	return find_leaf(draft, fields, batch->minutes[packet]);
}

static inline bool is_plain(const struct packet_fields *fields)
{
	return fields->layer_count == 1 && !fields->layers[0].extensions &&
	       !(fields->layers[0].flags & (LAYER_QUOTED | LAYER_HAS_ICMP_TYPE));
}

static inline struct leaf *note_plain(struct draft *draft, struct packet_batch *batch,
				      unsigned int i, uint64_t amount)
{
	struct flow *flow = note_flow(draft, batch, &batch->keys[i]);
	struct leaf *leaves = draft->leaves.rows;
	struct leaf *leaf;

	flow->amount += amount;
	if (flow->leaf) {
		leaf = &leaves[flow->leaf - 1];
		if (leaf->path.minute == batch->minutes[i] &&
		    leaf->path.features == batch->fields[i].features)
			return leaf;
	}
	leaf = find_leaf(draft, &batch->fields[i], batch->minutes[i]);
	flow->leaf = leaf - leaves + 1;
	return leaf;
}

static void note_names(struct draft *draft, const struct packet_batch *batch)
{
	uint32_t chosen = 0;

	for (unsigned int i = 0; i < batch->count; i++)
		chosen |= (uint32_t)may_carry_names(&batch->packets[i], &batch->fields[i]) << i;
	for (; chosen; chosen &= chosen - 1)
		draft_note_names(draft, &batch->packets[__builtin_ctz(chosen)],
				 &batch->fields[__builtin_ctz(chosen)]);
}

static int note_batch(struct draft *draft, struct packet_batch *batch)
{
	if (table_reserve(&draft->flows, BATCH * PACKET_MAX_LAYERS, sizeof(struct flow)) ||
	    table_reserve(&draft->tags, BATCH * PACKET_MAX_TAGS, sizeof(struct key_row)) ||
	    table_reserve(&draft->icmp_flows, BATCH * PACKET_MAX_LAYERS,
			  sizeof(struct icmp_flow)) ||
	    table_reserve(&draft->leaves, BATCH, sizeof(struct leaf)))
		return -ENOMEM;
	for (unsigned int i = 0; i < batch->count; i++) {
		const struct packet_fields *fields = &batch->fields[i];

		batch->keys[i].hash = 0;
		if (fields->layer_count)
			make_key(draft, &fields->layers[fields->layer_count - 1],
				 fields->layer_count > 1, &batch->keys[i]);
		table_prefetch(&draft->flows, batch->keys[i].hash);
	}
	for (unsigned int i = 0; i < batch->count; i++)
		table_prefetch_row(&draft->flows, batch->keys[i].hash, sizeof(struct flow));
	for (unsigned int i = 0; i < batch->count; i++) {
		const struct packet_fields *fields = &batch->fields[i];
		uint64_t amount = amount_of_packet(batch->packets[i].wire_length);
		struct leaf *leaf = is_plain(fields) ? note_plain(draft, batch, i, amount)
						     : note_layers(draft, batch, i, amount);

		leaf->amount += amount;
		leaf->chunks = members_or(leaf->chunks, batch->chunk);
		if (fields->tag_count)
			note_tags(draft, fields);
	}
	if (!draft->lacks_names)
		note_names(draft, batch);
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
		uint32_t shortest = draft->ranges.min_length;
		uint32_t longest = draft->ranges.max_length;

		for (batch.count = 0; batch.count < BATCH; batch.count++) {
			struct packet *packet = &batch.packets[batch.count];

			result = chunk_next(&reader, packet);
			if (result <= 0)
				break;
			__builtin_prefetch(reader.next + PREFETCH_DISTANCE);
			__builtin_prefetch(reader.next + PREFETCH_DISTANCE + 64);
			packet_decode(packet, &batch.fields[batch.count]);
			batch.minutes[batch.count] = (uint64_t)packet->time / TREE_MINUTE;
			shortest = MIN(shortest, packet->wire_length);
			longest = MAX(longest, packet->wire_length);
		}
		draft->ranges.min_length = shortest;
		draft->ranges.max_length = longest;
		if (result >= 0)
			result = note_batch(draft, &batch);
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
