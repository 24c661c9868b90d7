/*
 * The stored structures of the index. The first byte picks one. Unless the second is 0, the rest
 * are patches to a good one, three bytes each, so that the fuzzer gets past the first checks.
 */
#include "capture/index/catalog.h"
#include "capture/index/segment.h"
#include "capture/index/slab.h"
#include "capture/query/prune.h"
#include "capture/query/summary.h"
#include "common/bytes.h"
#include "tests/traffic/generator.h"

enum {
	CHUNK,
	SEGMENT,
	SLAB,
	ENTRIES,
	SUMMARY,
	STRUCTURES
};

static struct array good[STRUCTURES];
static struct expression *expression;

int LLVMFuzzerInitialize(int *argc, char ***argv);
int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static void make_chunk(struct array *chunk)
{
	static uint8_t frame[TRAFFIC_MAX_LENGTH];
	struct generator *generator = generator_create(&(struct traffic_settings){
		.packets = 20, .hosts = 9, .flows = 9, .variety = true });
	struct chunk_context context = CHUNK_START;

	array_append(chunk, &(struct chunk_header){ .version = ARCHIVE_VERSION, .max_time = 20 },
		     sizeof(struct chunk_header));
	for (int i = 0; i < 20; i++) {
		struct packet packet = { frame, i, TRAFFIC_MIN_LENGTH,
					 generator_next(generator, frame), LINK_ETHERNET };
		uint8_t *room = array_reserve(chunk, chunk_space_needed(&packet));

		if (!room)
			abort();
		chunk->size += chunk_put(room, &context, &packet);
	}
	generator_destroy(generator);
}

/* Returns NULL if the bytes are no chunk. */
static struct draft *seal_chunk(const struct array *chunk, struct sealer *sealer)
{
	struct chunk_row row = { 0 };
	struct draft *draft;

	if (draft_describe_chunk(chunk->data, chunk->size, &row))
		return NULL;
	draft = draft_create();
	if (!draft || draft_add(draft, &row, chunk->data, chunk->size) ||
	    seal_draft(sealer, draft, KEYS_ALL, false))
		abort();
	return draft;
}

int LLVMFuzzerInitialize(int *argc, char ***argv)
{
	static struct slab_draft slab;
	struct archive_query query = { .expression =
					       "host 10.0.0.1 and (tcp port 443 or not vlan)" };
	struct sealer sealer = { 0 };
	struct draft *draft;

	(void)argc;
	(void)argv;
	make_chunk(&good[CHUNK]);
	draft = seal_chunk(&good[CHUNK], &sealer);
	if (!draft || archive_query_parse(&query, &expression, NULL))
		abort();

	struct index_entry entry = { .end_ordinal = 1, .totals = draft->totals };
	struct summary_header summary = { .magic = ARCHIVE_MAGIC,
					  .version = SUMMARY_VERSION,
					  .totals = draft->totals,
					  .probes = sealer.signature.probes,
					  .width = sealer.signature.width,
					  .ranges = sealer.header.ranges };

	array_append(&good[SEGMENT], sealer.node.data, sealer.node.size);
	array_append(&good[ENTRIES], &entry, sizeof(entry));
	array_append(&good[SUMMARY], &summary, sizeof(summary));
	array_append(&good[SUMMARY], sealer.signature.slices.data, sealer.signature.slices.size);
	if (slab_draft_add(&slab, &entry, draft, &sealer) || slab_draft_encode(&slab, &good[SLAB]))
		abort();
	slab_draft_clear(&slab);
	draft_destroy(draft);
	sealer_free(&sealer);
	return 0;
}

static int prune_leaf(void *context, const struct tree_item *item)
{
	struct synopsis synopsis = synopsis_of_branch(
		&(struct totals){ .max_time = PACKET_MAX_TIME }, &item->path, PART_ALL);

	synopsis.ranges = context;
	prune(expression, &synopsis);
	return 0;
}

static void read_summaries(struct stored_node *node, struct section paths, enum tree_leaves leaves,
			   struct section rankings, struct ranges *ranges)
{
	struct ranking ranking = { 0 };
	struct array bytes = { 0 };
	struct tree *tree;

	if (!node_read_section(node, paths, &bytes, NULL) &&
	    !tree_decode(bytes.data, bytes.size, leaves, 1, &tree)) {
		tree_walk(tree, &(struct tree_visitor){ .visit = prune_leaf, .context = ranges });
		tree_destroy(tree);
	}
	if (!node_read_section(node, rankings, &bytes, NULL) &&
	    !ranking_merge(&ranking, bytes.data, bytes.size))
		ranking_prune(&ranking, RANK_FLOWS, 2);
	ranking_free(&ranking);
	array_free(&bytes);
}

static void read_segment(struct stored_node *node, struct key key)
{
	struct chunk_row rows[MAX_MEMBERS];
	struct segment segment;
	struct member_set chunks;

	if (segment_open(&segment, node, NULL))
		return;
	chunks = members_first(segment.header.chunk_count);
	segment_read_rows(&segment, chunks, rows, NULL);
	segment_test(&segment, key, &chunks, NULL);
	read_summaries(node, segment.header.tree, LEAVES_DESCRIPTORS, segment.header.rankings,
		       &segment.header.ranges);
}

static void read_slab(struct stored_node *node, struct key key)
{
	struct top_signature signature = { 0 };
	struct array entries = { 0 };
	struct slab slab;

	if (!slab_open(&slab, node, NULL) && !slab_read_members(&slab, NULL)) {
		struct member_set segments = members_first(slab.header.segment_count);

		slab_read_entries(&slab, segments, &entries, NULL);
		slab_test(&slab, key, &segments, NULL);
		slab_read_signature(&slab, slab.header.segment_count - 1, &signature, NULL);
		read_summaries(node, slab.header.tree, LEAVES_TOTALS, slab.header.rankings,
			       &slab.header.ranges);
	}
	slab_close(&slab);
	array_free(&entries);
	array_free(&signature.slices);
}

static void read_structure(int structure, const struct array *bytes, struct key key)
{
	struct stored_node node = { .whole = bytes->data, .length = bytes->size };
	struct sealer sealer = { 0 };
	struct array sum = { 0 };

	if (structure == CHUNK) {
		draft_destroy(seal_chunk(bytes, &sealer));
	} else if (structure == SEGMENT) {
		read_segment(&node, key);
	} else if (structure == SLAB) {
		read_slab(&node, key);
	} else if (structure == ENTRIES) {
		entries_validate(bytes, LEVELS, NULL);
	} else {
		summary_may_match(bytes->data, bytes->size, expression, 0, PACKET_MAX_TIME);
		summary_merge(&sum, 5, bytes->data, bytes->size);
		summary_merge(&sum, 5, good[SUMMARY].data, good[SUMMARY].size);
	}
	sealer_free(&sealer);
	array_free(&sum);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	if (size < 3)
		return 0;

	const struct array *original = &good[data[0] % STRUCTURES];
	size_t length = data[1] ? original->size : size - 2;
	uint8_t *bytes = malloc(length);

	if (!bytes)
		abort();
	memcpy(bytes, data[1] ? original->data : data + 2, length);
	for (size_t i = 2; data[1] && i + 3 <= size; i += 3)
		bytes[load_le16(data + i) % length] = data[i + 2];
	read_structure(data[0] % STRUCTURES, &(struct array){ bytes, length, length },
		       (struct key){ data[1] % KEY_KINDS, key_hash_port(data[1]) });
	free(bytes);
	return 0;
}
