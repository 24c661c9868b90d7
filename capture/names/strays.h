/*
 * The latest TCP segments that started no message, in a ring. Any of them may turn out to belong
 * to a message whose start was overtaken or has to be sent again.
 */
#pragma once

#include "capture/packet/payload.h"

#define STRAY_RING_SIZE (1U << 20)
#define STRAY_CHAINS 4096U
#define STRAY_MAX_LENGTH 9000U

struct stray {
	uint64_t key;
	uint64_t place;	   /* the caller's */
	uint64_t previous; /* in its chain: where that lies, plus one */
	uint32_t position;
	uint32_t length;
	uint8_t bytes[];
};

/* All zeros is an empty one. */
struct strays {
	uint64_t written;
	uint64_t chains[STRAY_CHAINS];
	/* An entry never wraps: it runs on into the spare room at the end. */
	uint64_t ring[(STRAY_RING_SIZE + sizeof(struct stray) + STRAY_MAX_LENGTH) / 8];
};

static inline struct stray *stray_at(struct strays *strays, uint64_t offset)
{
	return (struct stray *)&strays->ring[offset % STRAY_RING_SIZE / 8];
}

static inline void strays_keep(struct strays *strays, uint64_t key, uint64_t place,
			       const struct payload *piece)
{
	uint64_t *chain = &strays->chains[(key >> 32) % STRAY_CHAINS];
	struct stray *stray = stray_at(strays, strays->written);
	uint32_t length = piece->length < STRAY_MAX_LENGTH ? piece->length : STRAY_MAX_LENGTH;

	*stray = (struct stray){ key, place, *chain, piece->position, length };
	memcpy(stray->bytes, piece->bytes, length);
	*chain = strays->written + 1;
	strays->written += sizeof(*stray) + ((length + 7) & ~7U);
}

/* The newest with this key, or the one before `later` if that is not NULL. NULL at the end. */
static inline const struct stray *strays_find(struct strays *strays, uint64_t key,
					      const struct stray *later)
{
	uint64_t link = later ? later->previous : strays->chains[(key >> 32) % STRAY_CHAINS];

	while (link && strays->written - link < STRAY_RING_SIZE) {
		const struct stray *stray = stray_at(strays, link - 1);

		if (stray->key == key)
			return stray;
		link = stray->previous;
	}
	return NULL;
}
