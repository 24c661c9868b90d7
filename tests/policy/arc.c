/* Shares no code with the product. Every block ever seen has a page, which is in one of the lists.
 */
#include <stdlib.h>
#include <sys/queue.h>

#include "common/macros.h"
#include "tests/policy/replay.h"

enum list {
	NOWHERE,
	T1,
	T2,
	B1,
	B2,
	LISTS
};

struct page {
	uint64_t key;
	enum list list;
	TAILQ_ENTRY(page) link;
};

struct arc {
	TAILQ_HEAD(, page) lists[LISTS];
	double sizes[LISTS], target, capacity;
};

static void move(struct arc *arc, struct page *page, enum list to)
{
	if (page->list != NOWHERE) {
		TAILQ_REMOVE(&arc->lists[page->list], page, link);
		arc->sizes[page->list]--;
	}
	page->list = to;
	if (to != NOWHERE) {
		TAILQ_INSERT_TAIL(&arc->lists[to], page, link);
		arc->sizes[to]++;
	}
}

static void move_oldest(struct arc *arc, enum list from, enum list to)
{
	if (!TAILQ_EMPTY(&arc->lists[from]))
		move(arc, TAILQ_FIRST(&arc->lists[from]), to);
}

static void replace(struct arc *arc, enum list wanted)
{
	double recent = arc->sizes[T1];

	if (recent > 0 && (recent > arc->target || (wanted == B2 && recent == arc->target)))
		move_oldest(arc, T1, B1);
	else
		move_oldest(arc, T2, B2);
}

static void make_room_for_new(struct arc *arc)
{
	const double *sizes = arc->sizes;
	double total = sizes[T1] + sizes[T2] + sizes[B1] + sizes[B2];

	if (sizes[T1] == arc->capacity) {
		move_oldest(arc, T1, NOWHERE);
	} else if (total >= arc->capacity) {
		if (sizes[T1] + sizes[B1] == arc->capacity)
			move_oldest(arc, B1, NOWHERE);
		else if (total == 2 * arc->capacity)
			move_oldest(arc, B2, NOWHERE);
		replace(arc, NOWHERE);
	}
}

static bool request(struct arc *arc, struct page *page)
{
	enum list was = page->list;

	if (was == B1)
		arc->target =
			MIN(arc->target + MAX(arc->sizes[B2] / arc->sizes[B1], 1), arc->capacity);
	if (was == B2)
		arc->target = MAX(arc->target - MAX(arc->sizes[B1] / arc->sizes[B2], 1), 0);
	if (was == B1 || was == B2)
		replace(arc, was);
	if (was == NOWHERE)
		make_room_for_new(arc);
	move(arc, page, was == NOWHERE ? T1 : T2);
	return was == T1 || was == T2;
}

struct score replay_arc(const struct workload *workload, uint32_t capacity)
{
	size_t room = workload->count + workload->count / 4 + 1;
	struct page *pages = calloc(room, sizeof(*pages));
	struct arc arc = { .capacity = capacity };
	struct score score = { 0 };

	if (!pages)
		abort();
	for (int list = 0; list < LISTS; list++)
		TAILQ_INIT(&arc.lists[list]);
	for (size_t i = 0; i < workload->count; i++) {
		const struct step *step = &workload->steps[i];
		uint64_t key = (step->number << 8 | step->volume) + 1;
		size_t index = (key * UINT64_C(0x9e3779b97f4a7c15) >> 32) * room >> 32;

		if (step->discard)
			continue;
		while (pages[index].key && pages[index].key != key)
			index = (index + 1) % room;
		pages[index].key = key;
		score.accesses++;
		score.hits += request(&arc, &pages[index]);
	}
	free(pages);
	return score;
}
