#include "capture/index/slab.h"

#include "capture/index/catalog.h"
#include "capture/index/ranges.h"
#include "common/macros.h"

#define RANKED_ROWS 100

int slab_draft_add(struct slab_draft *slab, const struct index_entry *entry,
		   const struct draft *draft, struct sealer *sealer)
{
	struct section rankings = sealer->header.rankings;

	if (!slab->totals) {
		ranges_init(&slab->ranges);
		slab->totals = tree_create(&tree_standard_indexer, LEAVES_TOTALS);
	}
	if (!slab->totals || draft_describe_paths(draft, slab->totals) ||
	    ranking_merge(&slab->ranking, (char *)sealer->node.data + rankings.offset,
			  rankings.length))
		return -ENOMEM;
	ranges_merge(&slab->ranges, &sealer->header.ranges);
	slab->size += sealer->signature.slices.size + sealer->header.tree.length;
	slab->entries[slab->count] = *entry;
	slab->signatures[slab->count++] = sealer->signature;
	sealer->signature = (struct top_signature){ 0 };
	return 0;
}

static int encode_members(const struct slab_draft *slab, struct slab_header *header,
			  struct array *bytes)
{
	size_t start = bytes->size;

	for (unsigned int i = 0; i < slab->count; i++) {
		const struct index_entry *entry = &slab->entries[i];
		struct slab_member member = { entry->totals.min_time, entry->totals.max_time,
					      slab->signatures[i].probes, slab->signatures[i].width,
					      entry->has_gaps };

		if (!array_append(bytes, &member, sizeof(member)))
			return -ENOMEM;
		header->slice_size += member.width;
	}
	header->members = node_section_since(bytes, start);
	start = bytes->size;
	if (!array_append(bytes, slab->entries, slab->count * sizeof(*slab->entries)))
		return -ENOMEM;
	header->entries = node_section_since(bytes, start);
	return 0;
}

static int encode_slices(const struct slab_draft *slab, struct slab_header *header,
			 struct array *bytes)
{
	size_t start = bytes->size;
	uint8_t *to = array_extend(bytes, (size_t)SLICE_COUNT * header->slice_size);

	if (!to)
		return -ENOMEM;
	for (size_t slice = 0; slice < SLICE_COUNT; slice++) {
		for (unsigned int i = 0; i < slab->count; i++) {
			const struct top_signature *signature = &slab->signatures[i];

			to = mempcpy(to, (char *)signature->slices.data + slice * signature->width,
				     signature->width);
		}
	}
	header->slices = node_section_since(bytes, start);
	return 0;
}

int slab_draft_encode(struct slab_draft *slab, struct array *bytes)
{
	struct slab_header header = { .segment_count = slab->count, .ranges = slab->ranges };
	size_t start;

	bytes->size = 0;
	if (!array_extend(bytes, sizeof(header)) || encode_members(slab, &header, bytes) ||
	    encode_slices(slab, &header, bytes))
		return -ENOMEM;
	start = bytes->size;
	if (tree_encode(slab->totals, bytes))
		return -ENOMEM;
	header.tree = node_section_since(bytes, start);
	start = bytes->size;
	for (int kind = 0; kind < RANK_KINDS; kind++)
		if (ranking_prune(&slab->ranking, kind, RANKED_ROWS))
			return -ENOMEM;
	if (ranking_encode(&slab->ranking, bytes))
		return -ENOMEM;
	header.rankings = node_section_since(bytes, start);
	memcpy(bytes->data, &header, sizeof(header));
	return 0;
}

void slab_draft_clear(struct slab_draft *slab)
{
	while (slab->count)
		array_free(&slab->signatures[--slab->count].slices);
	tree_destroy(slab->totals);
	slab->totals = NULL;
	ranking_free(&slab->ranking);
	slab->size = 0;
}

int slab_open(struct slab *slab, struct stored_node *node, struct error *error)
{
	const struct slab_header *header = &slab->header;
	int result = node_read(node, 0, sizeof(*header), &slab->header, error);

	slab->node = node;
	slab->slice = (struct array){ 0 };
	if (result)
		return result;
	if (!header->segment_count || header->segment_count > MAX_MEMBERS ||
	    header->members.length != header->segment_count * sizeof(struct slab_member) ||
	    header->entries.length != header->segment_count * sizeof(struct index_entry) ||
	    header->slices.length != (uint64_t)SLICE_COUNT * header->slice_size ||
	    !node_has(node, header->entries) || !node_has(node, header->slices))
		return node_malformed(error);
	return 0;
}

int slab_read_members(struct slab *slab, struct error *error)
{
	const struct slab_header *header = &slab->header;
	int result = node_read(slab->node, header->members.offset, header->members.length,
			       slab->members, error);

	slab->offsets[0] = 0;
	for (unsigned int i = 0; i < header->segment_count && !result; i++) {
		const struct slab_member *member = &slab->members[i];

		if (!member->width || member->width > header->slice_size - slab->offsets[i] ||
		    !signature_probes_are_sane(&member->probes))
			return node_malformed(error);
		slab->offsets[i + 1] = slab->offsets[i] + member->width;
	}
	return result;
}

static uint32_t slice_offset(const struct slab *slab, uint32_t slice, unsigned int segment)
{
	return slab->header.slices.offset + slice * slab->header.slice_size +
	       slab->offsets[segment];
}

/*
 * Each probe rules out about half of the segments, at random. So all take a probe together, and
 * those that pass move to the front without a branch. `slice` starts at the part of the first.
 */
static void test_slices(const struct slab *slab, const uint8_t *slice, struct key key,
			uint8_t *open, unsigned int count, struct member_set *passed)
{
	uint32_t start = slab->offsets[open[0]];
	uint64_t state = key.hash;

	for (unsigned int probe = 1; count; probe++) {
		unsigned int left = 0;

		signature_probe(&state, 0);
		for (unsigned int i = 0; i < count; i++) {
			unsigned int segment = open[i];
			const struct slab_member *member = &slab->members[segment];
			uint32_t bit = signature_scale(state, member->width * 8);

			if (member->probes.of[key.kind] < probe) {
				members_add(passed, segment);
				continue;
			}
			open[left] = segment;
			left += slice[slab->offsets[segment] - start + bit / 8] >> (bit % 8) & 1;
		}
		count = left;
	}
}

int slab_test(struct slab *slab, struct key key, struct member_set *segments, struct error *error)
{
	struct member_set passed = { 0 };
	uint8_t open[MAX_MEMBERS] = { 0 };
	unsigned int count = 0;

	for (unsigned int word = 0; word < ARRAY_LENGTH(passed.words); word++) {
		for (uint64_t left = segments->words[word]; left; left &= left - 1) {
			unsigned int segment = 64 * word + __builtin_ctzll(left);

			if (slab->members[segment].probes.of[key.kind])
				open[count++] = segment;
			else
				members_add(&passed, segment);
		}
	}
	if (!count)
		return 0;

	struct section part = { slice_offset(slab, signature_slice(key.hash), open[0]),
				slab->offsets[open[count - 1] + 1] - slab->offsets[open[0]] };
	bool is_loaded = slab->node->whole && node_has(slab->node, part);
	int result = is_loaded ? 0 : node_read_section(slab->node, part, &slab->slice, error);

	if (result)
		return result;
	test_slices(slab, is_loaded ? slab->node->whole + part.offset : slab->slice.data, key, open,
		    count, &passed);
	*segments = passed;
	return 0;
}

int slab_read_entries(struct slab *slab, struct member_set segments, struct array *entries,
		      struct error *error)
{
	/* Entries this close together cost less in one read than in two. */
	const unsigned int near = 32;
	struct index_entry run[MAX_MEMBERS];

	entries->size = 0;
	while (members_any(segments)) {
		unsigned int first = members_lowest(segments);
		unsigned int last = first;
		int result;

		for (unsigned int i = first; i < MAX_MEMBERS && i - last <= near; i++)
			if (members_has(segments, i))
				last = i;
		result = node_read(slab->node, slab->header.entries.offset + first * sizeof(*run),
				   (last + 1 - first) * sizeof(*run), &run[first], error);
		if (result)
			return result;
		while (members_any(segments) && members_lowest(segments) <= last)
			if (!array_append(entries, &run[members_take(&segments)], sizeof(*run)))
				return no_memory(error);
	}
	return entries_validate(entries, LEVEL_SLAB, error);
}

int slab_open_whole(struct slab *slab, struct stored_node *node, struct array *entries,
		    struct error *error)
{
	int result = slab_open(slab, node, error);

	if (!result)
		result = slab_read_members(slab, error);
	return result ? result
		      : slab_read_entries(slab, members_first(slab->header.segment_count), entries,
					  error);
}

int slab_read_signature(struct slab *slab, unsigned int segment, struct top_signature *signature,
			struct error *error)
{
	uint32_t width = slab->members[segment].width;
	int result = node_load(slab->node, error);
	uint8_t *to;

	if (result)
		return result;
	signature->probes = slab->members[segment].probes;
	signature->width = width;
	signature->slices.size = 0;
	to = array_extend(&signature->slices, (size_t)SLICE_COUNT * width);
	if (!to)
		return no_memory(error);
	for (uint32_t slice = 0; slice < SLICE_COUNT; slice++)
		to = mempcpy(to, slab->node->whole + slice_offset(slab, slice, segment), width);
	return 0;
}

void slab_close(struct slab *slab)
{
	array_free(&slab->slice);
}
