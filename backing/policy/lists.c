#include "backing/policy/lists.h"

#include <sys/mman.h>

#include "common/huge_pages.h"

static size_t full_size(const struct lists *lists)
{
	return ((size_t)lists->slots + GROUPS) * sizeof(*lists->links);
}

bool lists_init(struct lists *lists, uint32_t slots)
{
	*lists = (struct lists){ .slots = slots };
	if (slots < UINT32_MAX - GROUPS)
		lists->links = huge_pages_alloc(full_size(lists));
	return lists->links;
}

void lists_release(struct lists *lists)
{
	huge_pages_free(lists->links, full_size(lists));
}

size_t lists_memory(const struct lists *lists)
{
	return lists->resident ? full_size(lists) : 0;
}

void lists_shrink(struct lists *lists)
{
	if (!lists->resident || lists->listed)
		return;
	lists->resident = false;
	/* Only so large a table is sure to have its pages to itself. */
	if (full_size(lists) >= HUGE_PAGE_BYTES)
		madvise(lists->links, full_size(lists), MADV_DONTNEED);
}

static void link_neighbours(struct lists *lists, uint32_t slot)
{
	lists->links[lists->links[slot].older - 1].newer = slot + 1;
	lists->links[lists->links[slot].newer - 1].older = slot + 1;
}

static void add(struct lists *lists, unsigned int group, uint32_t slot, bool newest)
{
	uint32_t ring = lists->slots + group;

	for (uint32_t each = lists->slots; !lists->resident && each < lists->slots + GROUPS; each++)
		lists->links[each] = (struct list_link){ each + 1, each + 1 };
	lists->resident = true;
	lists->links[slot] = newest ? (struct list_link){ lists->links[ring].older, ring + 1 }
				    : (struct list_link){ ring + 1, lists->links[ring].newer };
	link_neighbours(lists, slot);
	lists->listed++;
}

void lists_add_newest(struct lists *lists, unsigned int group, uint32_t slot)
{
	add(lists, group, slot, true);
}

void lists_add_oldest(struct lists *lists, unsigned int group, uint32_t slot)
{
	add(lists, group, slot, false);
}

void lists_remove(struct lists *lists, uint32_t slot)
{
	if (!lists_hold(lists, slot))
		return;

	struct list_link link = lists->links[slot];

	lists->links[link.older - 1].newer = link.newer;
	lists->links[link.newer - 1].older = link.older;
	lists->links[slot] = (struct list_link){ 0 };
	lists->listed--;
}

void lists_move(struct lists *lists, uint32_t from, uint32_t to)
{
	if (!lists_hold(lists, from))
		return;

	struct list_link link = lists->links[from];

	lists->links[from] = (struct list_link){ 0 };
	lists->links[to] = link;
	link_neighbours(lists, to);
}

uint32_t lists_oldest(const struct lists *lists, unsigned int group)
{
	return lists->listed ? lists->links[lists->slots + group].newer - 1 : lists->slots;
}
