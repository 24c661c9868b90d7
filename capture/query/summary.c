/* Testing and merging summaries. */
#include "capture/query/summary.h"

#include <errno.h>

#include "capture/index/catalog.h"
#include "capture/index/ranges.h"
#include "capture/query/plan.h"
#include "capture/query/prune.h"
#include "common/macros.h"

int summary_decode(const void *bytes, size_t length, struct summary_header *header)
{
	if (length < sizeof(*header))
		return -EBADMSG;
	memcpy(header, bytes, sizeof(*header));
	if (header->magic != ARCHIVE_MAGIC)
		return -EBADMSG;
	if (header->version > SUMMARY_VERSION)
		return -ENOTSUP;
	if (length > NODE_MAX_SIZE ||
	    length - sizeof(*header) != (uint64_t)SLICE_COUNT * header->width ||
	    !signature_probes_are_sane(&header->probes) || !totals_are_sane(&header->totals))
		return -EBADMSG;
	return 0;
}

bool summary_may_match(const void *bytes, size_t length, const struct expression *expression,
		       int64_t first, int64_t last)
{
	struct summary_header header;
	struct plan *plan;
	bool allowed;

	if (summary_decode(bytes, length, &header))
		return true;

	struct synopsis synopsis = { .min_time = header.totals.min_time,
				     .max_time = header.totals.max_time,
				     .ranges = &header.ranges };

	if (prune_interval(synopsis.min_time, synopsis.max_time, first, last) == NONE_MATCH)
		return false;
	if (header.has_gaps)
		return true;
	/* A name may be in this segment, and the packets of its flow that match in another. */
	if (!expression_follows_flows(expression) && prune(expression, &synopsis) == NONE_MATCH)
		return false;
	if (plan_create_for_summaries(expression, &plan))
		return true;
	allowed = plan_allows(plan, &header.probes, header.width,
			      (const uint8_t *)bytes + sizeof(header));
	plan_destroy(plan);
	return allowed;
}

static int start_sum(struct array *sum, uint32_t width, const struct summary_header *first)
{
	struct summary_header header = *first;
	size_t size;

	header.width = width ? width : first->width;
	header.totals = TOTALS_EMPTY;
	size = sizeof(header) + (size_t)SLICE_COUNT * header.width;
	if (size > NODE_MAX_SIZE)
		return -EINVAL;
	if (!array_extend(sum, size))
		return -ENOMEM;
	memset(sum->data, 0, size);
	memcpy(sum->data, &header, sizeof(header));
	return 0;
}

int summary_merge(struct array *sum, uint32_t width, const void *bytes, size_t length)
{
	struct summary_header part;
	struct summary_header whole;
	int result = summary_decode(bytes, length, &part);

	if (!result)
		result = sum->size ? summary_decode(sum->data, sum->size, &whole)
				   : start_sum(sum, width, &part);
	if (result)
		return result;
	memcpy(&whole, sum->data, sizeof(whole));
	whole.has_gaps |= part.has_gaps;
	whole.first_ordinal = MIN(whole.first_ordinal, part.first_ordinal);
	whole.end_ordinal = MAX(whole.end_ordinal, part.end_ordinal);
	totals_add(&whole.totals, &part.totals);
	ranges_merge(&whole.ranges, &part.ranges);
	/* A key's first probes are the same however many it has, so the fewest are always set. */
	for (int kind = 0; kind < KEY_KIND_SLOTS; kind++)
		whole.probes.of[kind] =
			part.width ? MIN(whole.probes.of[kind], part.probes.of[kind]) : 0;
	for (size_t slice = 0; slice < SLICE_COUNT && part.width && whole.width; slice++)
		signature_slice_merge(
			(uint8_t *)sum->data + sizeof(whole) + slice * whole.width, whole.width,
			(const uint8_t *)bytes + sizeof(part) + slice * part.width, part.width);
	memcpy(sum->data, &whole, sizeof(whole));
	return 0;
}
