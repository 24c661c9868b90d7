/*
 * Rankings of hosts, ports and flows in bounded memory. A ranking that leaves rows out remembers
 * the most that any one key can have lost by it.
 */
#pragma once

#include "capture/index/format.h"
#include "capture/index/table.h"
#include "capture/packet/decode.h"

/* Finds where the largest `limit` of many values end: offer them all, then ask about each. */
struct ranking_cut {
	uint64_t *heap; /* room for `limit` values, zeroed; the least is first */
	size_t limit;
	size_t ties;
};

void ranking_cut_replace_least(struct ranking_cut *cut, uint64_t value);

static inline void ranking_cut_offer(struct ranking_cut *cut, uint64_t value)
{
	if (value > cut->heap[0])
		ranking_cut_replace_least(cut, value);
}

void ranking_cut_finish(struct ranking_cut *cut);

static inline bool ranking_cut_keeps(struct ranking_cut *cut, uint64_t value)
{
	if (value != cut->heap[0] || !cut->ties)
		return value > cut->heap[0];
	cut->ties--;
	return true;
}

/* Whether a flow's key has this layer's ends the other way round. */
static inline bool ranking_flow_is_reversed(const struct packet_layer *layer)
{
	if (__builtin_expect(layer->source_port != layer->destination_port, true))
		return layer->source_port < layer->destination_port;
	if (layer->source.words[0] != layer->destination.words[0])
		return be64toh(layer->source.words[0]) > be64toh(layer->destination.words[0]);
	return be64toh(layer->source.words[1]) > be64toh(layer->destination.words[1]);
}

/* All zeros is an empty ranking. */
struct ranking {
	struct table rows[RANK_KINDS]; /* struct ranking_row */
	struct ranking_header header;
	uint64_t secret;
};

/* Counts a packet's main layer. */
int ranking_add_layer(struct ranking *ranking, const struct packet_layer *layer, uint32_t length);
/* Adds a ranking as a node stores it. */
int ranking_merge(struct ranking *ranking, const void *bytes, size_t length);
/* Keeps the first `limit` rows of the kind by either measure. */
int ranking_prune(struct ranking *ranking, enum ranking_kind kind, size_t limit);
/* The rows of a kind, largest first. Nothing can be added to the ranking afterwards. */
const struct ranking_row *ranking_sort(struct ranking *ranking, enum ranking_kind kind,
				       enum measure measure);
int ranking_encode(const struct ranking *ranking, struct array *bytes);
void ranking_free(struct ranking *ranking);
