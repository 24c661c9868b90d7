/*
 * A k-way merge of packets by time, for the streams of a volume and the monitors of a cluster.
 *
 * Each input keeps its next packet in a struct packet of its own, and the heap points to those.
 * They must lie in one array: equal times then come in its order, the same way every time.
 */
#pragma once

#include "capture/packet/packet.h"

struct merge_heap {
	struct packet *
		*heads; /* the caller's, with a place for each input; the earliest is first */
	size_t count;
};

static inline bool merge_precedes(const struct packet *one, const struct packet *other)
{
	return one->time != other->time ? one->time < other->time : one < other;
}

/* Adds an input that has its first packet in `head`. */
static inline void merge_heap_add(struct merge_heap *heap, struct packet *head)
{
	size_t place = heap->count++;

	for (; place && merge_precedes(head, heap->heads[(place - 1) / 2]); place = (place - 1) / 2)
		heap->heads[place] = heap->heads[(place - 1) / 2];
	heap->heads[place] = head;
}

/* Call once the input at heads[0] has moved on to its next packet, or has ended. */
static inline void merge_heap_update(struct merge_heap *heap, bool ended)
{
	struct packet **heads = heap->heads;
	struct packet *moved = heads[ended ? --heap->count : 0];
	size_t place = 0;

	for (size_t child; (child = 2 * place + 1) < heap->count; place = child) {
		child += child + 1 < heap->count && merge_precedes(heads[child + 1], heads[child]);
		if (merge_precedes(moved, heads[child]))
			break;
		heads[place] = heads[child];
	}
	heads[place] = moved;
}
