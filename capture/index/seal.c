#include "capture/index/seal.h"

#include <netinet/in.h>

#include "capture/index/node.h"
#include "capture/index/ranking.h"
#include "common/macros.h"

/*
 * The index aims at the first, and may take the second too for names and flows. That leaves room
 * under 2 and 2.5 bytes for checksums and catalogs.
 */
#define INDEX_BITS_PER_PACKET 15
#define FLOW_BITS_PER_PACKET 4
#define LEAST_BUDGET_BITS (8U * 4096)
#define RANKED_ROWS 16
/* Nets and composites are not even listed where the budget plainly cannot buy them. */
#define PACKETS_PER_HOST_FOR_NETS 2
#define PACKETS_PER_FLOW_FOR_COMPOSITES 16
#define ALWAYS_LISTED 1024U

/* Whether most packets are alone in their flows, and come from a flood or a scan. */
static bool is_mostly_probes(const struct key_lists *lists, const struct draft *draft)
{
	const struct flow *flows = draft->flows.rows;
	uint64_t most = MAX(8 * ALWAYS_LISTED, draft->totals.packets / 2);
	uint64_t probes = 0;

	if (draft->flows.count <= most)
		return false;
	for (uint32_t i = 0; i < draft->flows.count; i++)
		probes += amount_by(flows[i].amount, BY_PACKETS) == 1 &&
			  (flows[i].protocol == IPPROTO_TCP || lists->of[KEY_HOST].count > most);
	return probes > most;
}

static uint32_t affordable_kinds(const struct key_lists *lists, const struct draft *draft)
{
	uint32_t kinds = KEYS_ALL;
	uint64_t packets = draft->totals.packets;

	if (lists->of[KEY_HOST].count > MAX(ALWAYS_LISTED, packets / PACKETS_PER_HOST_FOR_NETS))
		kinds &= ~(1U << KEY_NET);
	if (draft->flows.count > MAX(ALWAYS_LISTED, packets / PACKETS_PER_FLOW_FOR_COMPOSITES))
		kinds &= ~(1U << KEY_HOST_HOST | 1U << KEY_HOST_PORT);
	if (is_mostly_probes(lists, draft))
		kinds &= ~(1U << KEY_FLOW);
	return kinds;
}

static int encode_tree(struct sealer *sealer, const struct draft *draft)
{
	struct tree *tree = tree_create(&tree_standard_indexer, LEAVES_DESCRIPTORS);
	size_t start = sealer->node.size;
	int result = tree ? draft_describe_paths(draft, tree) : -ENOMEM;

	if (!result)
		result = tree_encode(tree, &sealer->node);
	tree_destroy(tree);
	sealer->header.tree = node_section_since(&sealer->node, start);
	return result;
}

/* The hosts, ports or flows of a draft. */
struct contenders {
	enum ranking_kind kind;
	const struct key_row *keys;
	const struct flow *flows;
	uint32_t count;
};

static inline uint64_t amount_at(const struct contenders *contenders, uint32_t i)
{
	return contenders->kind == RANK_FLOWS ? contenders->flows[i].amount
					      : contenders->keys[i].amount;
}

static struct ranking_key key_at(const struct contenders *contenders, uint32_t i)
{
	if (contenders->kind == RANK_HOSTS)
		return (struct ranking_key){ .kind = RANK_HOSTS,
					     .source = contenders->keys[i].value };
	if (contenders->kind == RANK_PORTS)
		return (struct ranking_key){ .kind = RANK_PORTS,
					     .source_port = contenders->keys[i].value.words[0] };

	const struct flow *flow = &contenders->flows[i];

	return (struct ranking_key){ .source = flow->ends[0],
				     .destination = flow->ends[1],
				     .source_port = flow->ports[0],
				     .destination_port = flow->ports[1],
				     .kind = RANK_FLOWS,
				     .protocol = flow->protocol,
				     .has_ports = (flow->flags & FLOW_HAS_PORTS) != 0,
				     .is_arp = (flow->flags & FLOW_ARP) != 0 };
}

static int rank(const struct contenders *contenders, struct array *bytes,
		uint64_t omitted[MEASURES])
{
	uint64_t heaps[MEASURES][RANKED_ROWS] = { 0 };
	struct ranking_cut by_bytes = { .heap = heaps[BY_BYTES], .limit = RANKED_ROWS };
	struct ranking_cut by_packets = { .heap = heaps[BY_PACKETS], .limit = RANKED_ROWS };

	for (uint32_t i = 0; i < contenders->count; i++) {
		ranking_cut_offer(&by_bytes, amount_by(amount_at(contenders, i), BY_BYTES));
		ranking_cut_offer(&by_packets, amount_by(amount_at(contenders, i), BY_PACKETS));
	}
	ranking_cut_finish(&by_bytes);
	ranking_cut_finish(&by_packets);
	for (uint32_t i = 0; i < contenders->count; i++) {
		uint64_t size = amount_by(amount_at(contenders, i), BY_BYTES);
		uint64_t packets = amount_by(amount_at(contenders, i), BY_PACKETS);

		if (!packets)
			continue;

		bool large = ranking_cut_keeps(&by_bytes, size);
		bool frequent = ranking_cut_keeps(&by_packets, packets);

		if (large || frequent) {
			struct ranking_row row = { key_at(contenders, i), { size, packets } };

			if (!array_append(bytes, &row, sizeof(row)))
				return -ENOMEM;
		} else {
			omitted[BY_BYTES] = MAX(omitted[BY_BYTES], size);
			omitted[BY_PACKETS] = MAX(omitted[BY_PACKETS], packets);
		}
	}
	return 0;
}

/* A flow seen both bare and in a tunnel has two rows, and may lose by either. */
static bool may_have_twins(const struct draft *draft)
{
	const struct flow *flows = draft->flows.rows;
	bool seen[2] = { false, false };

	for (uint32_t i = 0; i < draft->flows.count; i++)
		seen[(flows[i].flags & FLOW_LAYERED) != 0] = true;
	return seen[0] && seen[1];
}

static int encode_rankings(struct sealer *sealer, const struct draft *draft)
{
	const struct key_lists *lists = &sealer->keys;
	const struct contenders all[RANK_KINDS] = {
		{ RANK_HOSTS, lists->of[KEY_HOST].rows, NULL, lists->of[KEY_HOST].count },
		{ RANK_PORTS, lists->of[KEY_PORT].rows, NULL, lists->of[KEY_PORT].count },
		{ RANK_FLOWS, NULL, draft->flows.rows, draft->flows.count },
	};
	struct ranking_header header = { 0 };
	size_t start = sealer->node.size;

	if (!array_extend(&sealer->node, sizeof(header)))
		return -ENOMEM;
	for (int kind = 0; kind < RANK_KINDS; kind++)
		if (rank(&all[kind], &sealer->node, header.largest_omitted[kind]))
			return -ENOMEM;
	if (may_have_twins(draft))
		for (int measure = 0; measure < MEASURES; measure++)
			header.largest_omitted[RANK_FLOWS][measure] *= 2;
	memcpy((char *)sealer->node.data + start, &header, sizeof(header));
	sealer->header.rankings = node_section_since(&sealer->node, start);
	return 0;
}

#if defined(__x86_64__) && !defined(__clang__)
__attribute__((target_clones("popcnt", "default")))
#endif
static uint64_t
count_occurrences(const struct key_row *rows, uint32_t count)
{
	uint64_t sum = 0;

	for (uint32_t i = 0; i < count; i++)
		sum += members_count(rows[i].chunks);
	return sum;
}

static struct signature_shape choose_shape(const struct sealer *sealer, const struct draft *draft,
					   uint32_t kinds, bool chosen)
{
	struct signature_load load = { .kinds = kinds,
				       .chosen_kinds = chosen ? kinds : 0,
				       .chunks = draft->chunk_count };
	uint64_t allowed = draft->totals.packets * INDEX_BITS_PER_PACKET;
	uint64_t spent = 8 * (sealer->node.size + sizeof(struct index_entry));
	uint64_t flows = 0;
	uint32_t busiest = 0;

	for (int kind = 0; kind < KEY_KINDS; kind++) {
		load.keys[kind] = sealer->keys.of[kind].count;
		load.occurrences[kind] =
			count_occurrences(sealer->keys.of[kind].rows, sealer->keys.of[kind].count);
	}
	for (unsigned int chunk = 0; chunk < draft->chunk_count; chunk++) {
		flows += draft->chunk_flows[chunk];
		busiest = MAX(busiest, draft->chunk_flows[chunk]);
	}
	/* A short segment may be alone in its slab, which repeats its rankings. */
	if (draft->chunk_count < MAX_MEMBERS)
		spent += 8ULL * sealer->header.rankings.length;
	load.skew = flows ? (double)busiest * draft->chunk_count / (double)flows : 1;
	load.budget_bits =
		allowed > spent + LEAST_BUDGET_BITS ? allowed - spent : LEAST_BUDGET_BITS;
	load.flow_budget_bits =
		MAX(draft->totals.packets * FLOW_BITS_PER_PACKET, LEAST_BUDGET_BITS / 4);
	return signature_choose_shape(&load);
}

static void set_keys(struct sealer *sealer, const struct signature_shape *shape, enum key_kind kind)
{
	const struct key_row *keys = sealer->keys.of[kind].rows;
	unsigned int chunk_probes = shape->chunk_probes.of[kind];
	unsigned int segment_probes = shape->segment_probes.of[kind];
	uint32_t count = sealer->keys.of[kind].count;
	uint32_t page_rows = shape->page_rows;
	uint32_t width = shape->width;
	struct member_set *rows = sealer->rows.data;
	uint8_t *slices = sealer->signature.slices.data;

	for (uint32_t i = 0; i < count && chunk_probes; i++)
		signature_page_add(rows + (size_t)signature_page(keys[i].hash, shape->pages) *
						   page_rows,
				   page_rows, keys[i].hash, chunk_probes, keys[i].chunks);
	for (uint32_t i = 0; i < count && segment_probes; i++)
		signature_slice_add(slices + (size_t)signature_slice(keys[i].hash) * width, width,
				    keys[i].hash, segment_probes);
}

static void *zeroed(struct array *array, size_t size)
{
	array->size = 0;
	return array_extend(array, size) ? memset(array->data, 0, size) : NULL;
}

static int encode_signatures(struct sealer *sealer, const struct signature_shape *shape)
{
	size_t row_count = (size_t)shape->pages * shape->page_rows;
	size_t row_size = (sealer->header.chunk_count + 7) / 8;
	size_t start = sealer->node.size;
	const struct member_set *rows = zeroed(&sealer->rows, row_count * sizeof(*rows));
	uint8_t *stored = array_reserve(&sealer->node, row_count * row_size + sizeof(*rows));

	if (!rows || !stored ||
	    !zeroed(&sealer->signature.slices, (size_t)SLICE_COUNT * shape->width))
		return -ENOMEM;
	for (int kind = 0; kind < KEY_KINDS; kind++)
		set_keys(sealer, shape, kind);
	/* Each row overwrites the unused end of the one before. */
	for (size_t row = 0; row < row_count; row++)
		memcpy(stored + row * row_size, &rows[row], sizeof(*rows));
	sealer->node.size += row_count * row_size;
	sealer->header.signatures = node_section_since(&sealer->node, start);
	sealer->header.pages = shape->pages;
	sealer->header.page_rows = shape->page_rows;
	sealer->header.probes = shape->chunk_probes;
	sealer->signature.probes = shape->segment_probes;
	sealer->signature.width = shape->width;
	return 0;
}

int seal_draft(struct sealer *sealer, const struct draft *draft, uint32_t keys, bool chosen)
{
	struct segment_header *header = &sealer->header;
	struct signature_shape shape;

	if (key_lists_start(&sealer->keys, draft))
		return -ENOMEM;
	if (draft->lacks_names)
		keys &= ~(1U << KEY_NAME);
	if (!chosen)
		keys &= affordable_kinds(&sealer->keys, draft);
	*header = (struct segment_header){ .chunk_count = draft->chunk_count,
					   .ranges = sealer->keys.ranges };
	if (key_lists_add(&sealer->keys, draft, keys) || !zeroed(&sealer->node, sizeof(*header)) ||
	    !array_append(&sealer->node, draft->rows, draft->chunk_count * sizeof(*draft->rows)))
		return -ENOMEM;
	header->chunks = node_section_since(&sealer->node, sizeof(*header));
	header->straddling =
		(struct section){ sealer->node.size,
				  draft->straddling.count * sizeof(struct flow_tuple) };
	if (!array_append(&sealer->node, draft->straddling.rows, header->straddling.length) ||
	    encode_tree(sealer, draft) || encode_rankings(sealer, draft))
		return -ENOMEM;
	shape = choose_shape(sealer, draft, keys, chosen);
	if (encode_signatures(sealer, &shape))
		return -ENOMEM;
	memcpy(sealer->node.data, header, sizeof(*header));
	return 0;
}

void sealer_free(struct sealer *sealer)
{
	array_free(&sealer->node);
	array_free(&sealer->signature.slices);
	array_free(&sealer->rows);
	key_lists_free(&sealer->keys);
}
