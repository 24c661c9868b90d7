/*
 * The exact order of use that `lru` and `paper` need: a list for each group, at eight bytes a slot.
 * That memory is resident only while some block is listed, so `adaptive` does not pay for it.
 */
#pragma once

#include "backing/policy/queues.h"

struct list_link {
	uint32_t older, newer;
};

struct lists {
	/* The slots, then for each group a link that closes its ring. Numbers are plus one. */
	struct list_link *links;
	uint32_t slots, listed;
	bool resident;
};

bool lists_init(struct lists *lists, uint32_t slots);
void lists_release(struct lists *lists);
size_t lists_memory(const struct lists *lists);
/* Gives the memory back, if no block is listed. */
void lists_shrink(struct lists *lists);

static inline bool lists_hold(const struct lists *lists, uint32_t slot)
{
	return lists->listed && lists->links[slot].older;
}

void lists_add_newest(struct lists *lists, unsigned int group, uint32_t slot);
void lists_add_oldest(struct lists *lists, unsigned int group, uint32_t slot);
/* These two do nothing for a block that is not listed. */
void lists_remove(struct lists *lists, uint32_t slot);
void lists_move(struct lists *lists, uint32_t from, uint32_t to);
/* Not below `slots` if the group has none. */
uint32_t lists_oldest(const struct lists *lists, unsigned int group);
