#include "capture/index/segment.h"

#include <errno.h>

#include "capture/index/catalog.h"

int segment_open(struct segment *segment, struct stored_node *node, struct error *error)
{
	const struct segment_header *header = &segment->header;
	int result = node_read(node, 0, sizeof(*header), &segment->header, error);

	if (result)
		return result;
	segment->node = node;
	segment->row_size = (header->chunk_count + 7) / 8;
	segment->cached_page = 0;
	if (!header->chunk_count || header->chunk_count > MAX_MEMBERS || !header->pages ||
	    !header->page_rows || header->page_rows > MAX_PAGE_ROWS ||
	    !signature_probes_are_sane(&header->probes) ||
	    header->chunks.length != header->chunk_count * sizeof(struct chunk_row) ||
	    header->signatures.length !=
		    (uint64_t)header->pages * header->page_rows * segment->row_size ||
	    !node_has(node, header->chunks) || !node_has(node, header->signatures))
		return node_malformed(error);
	return 0;
}

int segment_test(struct segment *segment, struct key key, struct member_set *chunks,
		 struct error *error)
{
	const struct segment_header *header = &segment->header;
	uint32_t page_size = header->page_rows * segment->row_size;
	uint32_t page = signature_page(key.hash, header->pages);
	unsigned int probes = header->probes.of[key.kind];
	uint64_t offset = header->signatures.offset + (uint64_t)page * page_size;
	const uint8_t *bytes = segment->page;

	if (!probes)
		return 0;
	if (segment->node->whole) {
		bytes = segment->node->whole + offset;
	} else if (segment->cached_page != page + 1) {
		int result = node_read(segment->node, offset, page_size, segment->page, error);

		segment->cached_page = result ? 0 : page + 1;
		if (result)
			return result;
	}
	*chunks = members_and(*chunks, signature_page_test(bytes, header->page_rows,
							   segment->row_size, key.hash, probes));
	return 0;
}

int segment_read_rows(struct segment *segment, struct member_set chunks,
		      struct chunk_row rows[MAX_MEMBERS], struct error *error)
{
	if (!members_any(chunks))
		return 0;

	unsigned int first = members_lowest(chunks);
	unsigned int count = members_highest(chunks) + 1 - first;
	int result = node_read(segment->node, segment->header.chunks.offset + first * sizeof(*rows),
			       count * sizeof(*rows), &rows[first], error);

	for (unsigned int i = first; i < first + count && !result; i++)
		if (!totals_are_sane(&rows[i].totals))
			result = node_malformed(error);
	return result;
}
