#include "capture/index/signature.h"

#include "common/macros.h"

/* Bits of signature for each bit set, to end up half full: 1 / ln 2. */
#define HALF_FULL 1.4427
/* The busiest chunk may carry this many times the load that its signature is sized for. */
#define TOLERATED_SKEW 1.5
/* Signatures that overrun the budget shrink to no less than this share, and are then 56% full. */
#define TIGHTEST_SQUEEZE 0.85
#define MIN_PAGE_ROWS 32
#define MIN_WIDTH 4
#define PROBES_AT_ONCE 4U

struct sizing_step {
	enum key_kind kind;
	uint8_t chunk_probes;
	uint8_t segment_probes;
};

static const struct sizing_step least[] = { { KEY_HOST, 4, 6 }, { KEY_TAG, 1, 2 } };

/* What the budget buys, most useful first. Hosts lead because most searches name one. */
static const struct sizing_step wishes[] = {
	{ KEY_PORT, 1, 2 },	 { KEY_HOST, 6, 7 },	  { KEY_HOST, 8, 8 },
	{ KEY_PORT, 1, 4 },	 { KEY_NET, 0, 3 },	  { KEY_HOST, 9, 13 },
	{ KEY_PORT, 3, 5 },	 { KEY_TAG, 3, 5 },	  { KEY_NET, 2, 5 },
	{ KEY_HOST_HOST, 0, 3 }, { KEY_HOST_PORT, 0, 3 }, { KEY_HOST, 11, 14 },
	{ KEY_PORT, 5, 7 },	 { KEY_HOST_HOST, 3, 5 }, { KEY_HOST_PORT, 3, 5 },
	{ KEY_NET, 6, 8 },	 { KEY_TAG, 6, 8 },	  { KEY_PORT, 8, 9 },
	{ KEY_HOST_HOST, 6, 8 }, { KEY_HOST_PORT, 6, 8 },
};

/* Names and flows have a budget of their own, so that they take nothing from the other kinds. */
static const struct sizing_step flow_least[] = { { KEY_NAME, 3, 7 }, { KEY_FLOW, 1, 5 } };
static const struct sizing_step flow_wishes[] = {
	{ KEY_NAME, 5, 10 }, { KEY_FLOW, 2, 9 },   { KEY_NAME, 8, 14 }, { KEY_FLOW, 3, 12 },
	{ KEY_FLOW, 4, 13 }, { KEY_NAME, 12, 16 }, { KEY_FLOW, 8, 16 },
};

struct spending {
	const struct signature_load *load;
	struct signature_shape shape;
	double chunk_bits;
	double segment_bits;
	double budget;
};

static void buy(struct spending *spending, const struct sizing_step *step, double limit)
{
	const struct signature_load *load = spending->load;
	double margin = load->skew > TOLERATED_SKEW ? load->skew / TOLERATED_SKEW : 1;
	double chunk_price = (double)load->occurrences[step->kind] * margin * HALF_FULL;
	double segment_price = (double)load->keys[step->kind] * HALF_FULL;
	uint8_t *chunk_probes = &spending->shape.chunk_probes.of[step->kind];
	uint8_t *segment_probes = &spending->shape.segment_probes.of[step->kind];

	if (!(load->kinds >> step->kind & 1))
		return;
	while (*segment_probes < step->segment_probes &&
	       spending->chunk_bits + spending->segment_bits + segment_price <= limit) {
		++*segment_probes;
		spending->segment_bits += segment_price;
	}
	while (*chunk_probes < step->chunk_probes &&
	       spending->chunk_bits + spending->segment_bits + chunk_price <= limit) {
		++*chunk_probes;
		spending->chunk_bits += chunk_price;
	}
}

/* Spare budget makes the top level sparser and a power of two wide, so that it merges well. */
static uint32_t choose_width(const struct spending *spending)
{
	double budget = spending->budget;
	double affordable = budget - spending->chunk_bits;
	uint32_t needed = (uint32_t)(spending->segment_bits / (8 * SLICE_COUNT)) + 1;
	uint32_t width = needed > MIN_WIDTH ? needed : MIN_WIDTH;

	if (affordable > budget / 3)
		affordable = budget / 3;
	for (uint32_t wider = MIN_WIDTH; wider <= 4 * needed; wider *= 2)
		if (wider > width && 8.0 * SLICE_COUNT * wider <= affordable)
			width = wider;
	return width;
}

static void squeeze(struct spending *spending)
{
	double budget = spending->budget;
	double spent = spending->chunk_bits + spending->segment_bits;
	double share = spent > budget ? MAX(budget / spent, TIGHTEST_SQUEEZE) : 1;

	spending->chunk_bits *= share;
	spending->segment_bits *= share;
}

static void buy_flows(struct spending *spending)
{
	const struct signature_load *load = spending->load;
	double before = spending->chunk_bits + spending->segment_bits;
	double limit = MAX(before, spending->budget) + (double)load->flow_budget_bits;

	for (size_t i = 0; i < ARRAY_LENGTH(flow_least); i++)
		buy(spending, &flow_least[i], __builtin_inf());
	for (size_t i = 0; i < ARRAY_LENGTH(flow_wishes); i++)
		buy(spending, &flow_wishes[i], limit);
	spending->budget += MIN(spending->chunk_bits + spending->segment_bits - before,
				(double)load->flow_budget_bits);
}

struct signature_shape signature_choose_shape(const struct signature_load *load)
{
	struct spending spending = { .load = load, .budget = (double)load->budget_bits };
	struct signature_shape *shape = &spending.shape;
	uint32_t rows;

	for (size_t i = 0; i < ARRAY_LENGTH(least); i++)
		buy(&spending, &least[i], __builtin_inf());
	for (int kind = 0; kind < KEY_NAME; kind++)
		if (load->chosen_kinds >> kind & 1)
			buy(&spending, &(struct sizing_step){ kind, 4, 6 }, __builtin_inf());
	for (size_t i = 0; i < ARRAY_LENGTH(wishes); i++)
		buy(&spending, &wishes[i], (double)load->budget_bits);
	squeeze(&spending);
	buy_flows(&spending);

	rows = (uint32_t)(spending.chunk_bits / (load->chunks ? load->chunks : 1));
	if (rows < MIN_PAGE_ROWS)
		rows = MIN_PAGE_ROWS;
	shape->pages = (rows + MAX_PAGE_ROWS - 1) / MAX_PAGE_ROWS;
	shape->page_rows = (rows + shape->pages - 1) / shape->pages;
	shape->width = choose_width(&spending);
	return *shape;
}

struct member_set signature_page_test(const uint8_t *page, uint32_t row_count, uint32_t row_size,
				      uint64_t hash, unsigned int probes)
{
	struct member_set chunks = members_first(MAX_MEMBERS);
	uint64_t state = signature_chunk_hash(hash);

	while (probes--) {
		struct member_set row = { 0 };

		memcpy(&row, page + (size_t)signature_probe(&state, row_count) * row_size,
		       row_size);
		chunks = members_and(chunks, row);
	}
	return chunks;
}

bool signature_slice_test(const uint8_t *slice, uint32_t width, uint64_t hash, unsigned int probes)
{
	unsigned int found = 1;

	/* Half the bits are set, so a branch after each probe would be guessed wrongly. */
	while (probes && found) {
		for (unsigned int end = probes - MIN(probes, PROBES_AT_ONCE); probes > end;
		     probes--) {
			uint32_t bit = signature_probe(&hash, width * 8);

			found &= slice[bit / 8] >> (bit % 8);
		}
	}
	return found;
}

void signature_slice_merge(uint8_t *to, uint32_t to_width, const uint8_t *from, uint32_t from_width)
{
	if (to_width == from_width) {
		for (uint32_t i = 0; i < to_width; i++)
			to[i] |= from[i];
		return;
	}
	for (uint64_t bit = 0; bit < 8ULL * from_width; bit++) {
		uint64_t last;

		if (!(from[bit / 8] >> (bit % 8) & 1))
			continue;
		last = ((bit + 1) * to_width - 1) / from_width;
		for (uint64_t target = bit * to_width / from_width; target <= last; target++)
			to[target / 8] |= 1U << (target % 8);
	}
}
