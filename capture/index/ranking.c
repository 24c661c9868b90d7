#include "capture/index/ranking.h"

#include <errno.h>

#include "common/bytes.h"
#include "common/macros.h"

void ranking_cut_replace_least(struct ranking_cut *cut, uint64_t value)
{
	size_t place = 0;

	for (size_t child = 1; child < cut->limit; child = 2 * place + 1) {
		if (child + 1 < cut->limit && cut->heap[child + 1] < cut->heap[child])
			child++;
		if (cut->heap[child] >= value)
			break;
		cut->heap[place] = cut->heap[child];
		place = child;
	}
	cut->heap[place] = value;
}

void ranking_cut_finish(struct ranking_cut *cut)
{
	cut->ties = 0;
	for (size_t i = 0; i < cut->limit; i++)
		cut->ties += cut->heap[i] == cut->heap[0];
}

static int add_row(struct ranking *ranking, const struct ranking_row *part)
{
	const struct ranking_key *key = &part->key;
	struct table *table = &ranking->rows[key->kind];
	struct ranking_row *row;
	uint64_t hash;

	if (table_reserve(table, 1, sizeof(*row)))
		return -ENOMEM;
	if (!ranking->secret)
		ranking->secret = table_secret();
	hash = table_hash(ranking->secret, key->source.words[0], key->source.words[1]);
	hash = table_hash(hash, key->destination.words[0], key->destination.words[1]);
	hash = table_mix(hash,
			 load_le64((const char *)key + offsetof(struct ranking_key, source_port)));
	row = table_row(table, hash, key, sizeof(*key), sizeof(*row));
	for (int measure = 0; measure < MEASURES; measure++)
		row->amount[measure] += part->amount[measure];
	return 0;
}

int ranking_add_layer(struct ranking *ranking, const struct packet_layer *layer, uint32_t length)
{
	bool reversed = ranking_flow_is_reversed(layer);
	const struct ranking_key flow = {
		.source = reversed ? layer->destination : layer->source,
		.destination = reversed ? layer->source : layer->destination,
		.source_port = MAX(layer->source_port, layer->destination_port),
		.destination_port = MIN(layer->source_port, layer->destination_port),
		.kind = RANK_FLOWS,
		.protocol = layer->protocol,
		.has_ports = (layer->flags & LAYER_HAS_PORTS) != 0,
		.is_arp = layer->family == FAMILY_ARP,
	};
	struct ranking_key keys[5] = { flow, { .kind = RANK_HOSTS, .source = flow.source } };
	unsigned int count = 2;
	int result = 0;

	if (!address_equal(&flow.source, &flow.destination))
		keys[count++] =
			(struct ranking_key){ .kind = RANK_HOSTS, .source = flow.destination };
	if (flow.has_ports)
		keys[count++] =
			(struct ranking_key){ .kind = RANK_PORTS, .source_port = flow.source_port };
	if (flow.source_port != flow.destination_port)
		keys[count++] = (struct ranking_key){ .kind = RANK_PORTS,
						      .source_port = flow.destination_port };
	for (unsigned int i = 0; i < count && !result; i++)
		result = add_row(ranking, &(struct ranking_row){ keys[i], { length, 1 } });
	return result;
}

int ranking_merge(struct ranking *ranking, const void *bytes, size_t length)
{
	struct ranking_header header;
	struct ranking_row row;
	const uint8_t *rows = bytes;
	int result = 0;

	if (length < sizeof(header) || (length - sizeof(header)) % sizeof(row))
		return -EBADMSG;
	for (size_t offset = sizeof(header); offset < length; offset += sizeof(row))
		if (rows[offset + offsetof(struct ranking_key, kind)] >= RANK_KINDS)
			return -EBADMSG;
	memcpy(&header, bytes, sizeof(header));
	for (int kind = 0; kind < RANK_KINDS; kind++)
		for (int measure = 0; measure < MEASURES; measure++)
			ranking->header.largest_omitted[kind][measure] +=
				header.largest_omitted[kind][measure];
	for (size_t offset = sizeof(header); offset < length && !result; offset += sizeof(row)) {
		memcpy(&row, rows + offset, sizeof(row));
		result = add_row(ranking, &row);
	}
	return result;
}

int ranking_prune(struct ranking *ranking, enum ranking_kind kind, size_t limit)
{
	struct table old = ranking->rows[kind];
	const struct ranking_row *rows = old.rows;
	uint64_t omitted[MEASURES] = { 0 };
	struct ranking_cut cuts[MEASURES];
	uint64_t *heaps;
	int result = 0;

	if (old.count <= limit)
		return 0;
	heaps = calloc(MEASURES * limit, sizeof(*heaps));
	if (!heaps)
		return -ENOMEM;
	for (int measure = 0; measure < MEASURES; measure++) {
		cuts[measure] =
			(struct ranking_cut){ .heap = heaps + measure * limit, .limit = limit };
		for (size_t i = 0; i < old.count; i++)
			ranking_cut_offer(&cuts[measure], rows[i].amount[measure]);
		ranking_cut_finish(&cuts[measure]);
	}
	ranking->rows[kind] = (struct table){ 0 };
	for (size_t i = 0; i < old.count && !result; i++) {
		bool kept = false;

		for (int measure = 0; measure < MEASURES; measure++)
			kept |= ranking_cut_keeps(&cuts[measure], rows[i].amount[measure]);
		if (kept)
			result = add_row(ranking, &rows[i]);
		for (int measure = 0; measure < MEASURES && !kept; measure++)
			omitted[measure] = MAX(omitted[measure], rows[i].amount[measure]);
	}
	for (int measure = 0; measure < MEASURES; measure++)
		ranking->header.largest_omitted[kind][measure] += omitted[measure];
	table_free(&old);
	free(heaps);
	return result;
}

static int by_amount(const void *one, const void *other, void *context)
{
	const struct ranking_row *first = one;
	const struct ranking_row *second = other;
	enum measure measure = *(enum measure *)context;

	if (first->amount[measure] != second->amount[measure])
		return first->amount[measure] > second->amount[measure] ? -1 : 1;
	return memcmp(&first->key, &second->key, sizeof(first->key));
}

const struct ranking_row *ranking_sort(struct ranking *ranking, enum ranking_kind kind,
				       enum measure measure)
{
	struct table *table = &ranking->rows[kind];

	if (table->count)
		qsort_r(table->rows, table->count, sizeof(struct ranking_row), by_amount, &measure);
	return table->rows;
}

int ranking_encode(const struct ranking *ranking, struct array *bytes)
{
	if (!array_append(bytes, &ranking->header, sizeof(ranking->header)))
		return -ENOMEM;
	for (int kind = 0; kind < RANK_KINDS; kind++)
		if (!array_append(bytes, ranking->rows[kind].rows,
				  ranking->rows[kind].count * sizeof(struct ranking_row)))
			return -ENOMEM;
	return 0;
}

void ranking_free(struct ranking *ranking)
{
	for (int kind = 0; kind < RANK_KINDS; kind++)
		table_free(&ranking->rows[kind]);
	*ranking = (struct ranking){ 0 };
}
