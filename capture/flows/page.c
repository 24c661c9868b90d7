#include "capture/flows/page.h"

#include <errno.h>
#include <inttypes.h>

#include "capture/index/keys.h"

#define MAX_NAMES_SIZE (32U << 20)
#define POSITION_DIGITS 48

const char *const flow_orders[] = { "start", "bytes", "packets", "duration", NULL };

struct page_row {
	struct flow_position position;
	struct tracked_flow flow;
};

static struct flow_position position_of(const struct tracked_flow *flow, enum flow_order order)
{
	const uint64_t amounts[] = {
		[FLOWS_BY_BYTES] = flow->bytes[0] + flow->bytes[1],
		[FLOWS_BY_PACKETS] = flow->packets[0] + flow->packets[1],
		[FLOWS_BY_DURATION] = flow->last - flow->first,
	};

	return (struct flow_position){ { ~amounts[order], flow->first,
					 XXH3_64bits(&flow->tuple, sizeof(flow->tuple)) } };
}

/* A row starts with its position. */
static int compare_positions(const void *first, const void *second)
{
	const struct flow_position *one = first, *other = second;

	for (int i = 0; i < 3; i++)
		if (one->words[i] != other->words[i])
			return one->words[i] < other->words[i] ? -1 : 1;
	return 0;
}

bool flow_position_parse(const char *text, struct flow_position *position)
{
	if (strspn(text, "0123456789abcdef") != POSITION_DIGITS || text[POSITION_DIGITS])
		return false;
	for (size_t i = 0; i < 3; i++) {
		char word[17] = "";

		memcpy(word, text + 16 * i, 16);
		position->words[i] = strtoull(word, NULL, 16);
	}
	return true;
}

size_t flow_page_finish(struct flow_page *page)
{
	struct page_row *rows = page->rows.data;
	size_t count = ARRAY_COUNT(&page->rows, *rows);
	size_t kept = 0;

	if (!count)
		return 0;
	qsort(rows, count, sizeof(*rows), compare_positions);
	page->names_size = 0;
	/* The next page starts after a position, so rows that share one stay together. */
	while (kept < count && (!kept || !compare_positions(&rows[kept - 1], &rows[kept]) ||
				(kept < page->limit && page->names_size < MAX_NAMES_SIZE)))
		page->names_size += rows[kept++].flow.names_size;
	for (size_t i = kept; i < count; i++)
		free(rows[i].flow.names);
	page->rows.size = kept * sizeof(*rows);
	page->has_more |= kept < count;
	page->last = rows[kept - 1].position;
	return kept;
}

int flow_page_offer(struct flow_page *page, struct tracked_flow *flow)
{
	struct page_row row = { position_of(flow, page->order), *flow };

	page->total++;
	if (compare_positions(&row.position, &page->after) <= 0 ||
	    (page->has_more && compare_positions(&row.position, &page->last) > 0))
		return 0;
	if (!array_append(&page->rows, &row, sizeof(row)))
		return -ENOMEM;
	page->names_size += flow->names_size;
	flow->names = NULL;
	if (ARRAY_COUNT(&page->rows, row) > page->limit + page->limit / 2 + 64 ||
	    page->names_size > 2 * (size_t)MAX_NAMES_SIZE)
		flow_page_finish(page);
	return 0;
}

const struct tracked_flow *flow_page_row(const struct flow_page *page, size_t row)
{
	return &((const struct page_row *)page->rows.data)[row].flow;
}

json_t *flow_page_position(const struct flow_page *page, size_t row)
{
	const uint64_t *words = ((const struct page_row *)page->rows.data)[row].position.words;

	return json_sprintf("%016" PRIx64 "%016" PRIx64 "%016" PRIx64, words[0], words[1],
			    words[2]);
}

void flow_page_free(struct flow_page *page)
{
	for (size_t i = 0; i < ARRAY_COUNT(&page->rows, struct page_row); i++)
		free(flow_page_row(page, i)->names);
	array_free(&page->rows);
}
