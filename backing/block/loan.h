/*
 * Blocks of a read that were left in the RAM tier, so that the caller can send them from there.
 * Before the tier changes any data, it recalls every loan: it copies the blocks to where the read
 * would have put them. So a loan always gives what the read saw, and never holds anything up.
 */
#pragma once

#include <stddef.h>
#include <stdint.h>
#include <sys/uio.h>

struct loan {
	struct loan *next, **previous; /* in the lender's list, while anything is lent */
	uint8_t *blocks;	       /* the whole blocks of the read's buffer */
	size_t count;
	const uint8_t *lent[]; /* for each: its data, or NULL if that is in `blocks` */
};

/* NULL without memory. */
struct loan *loan_create(void *blocks, size_t count);
void loan_destroy(struct loan *loan);
/*
 * Says where `length` bytes of the buffer from `start` on really are, until the engine next runs.
 * Returns the number of parts, which is at most one more than the loan's `count`.
 */
int loan_gather(const struct loan *loan, const uint8_t *start, size_t length, struct iovec *parts);

/* For the lender. */
void loan_add(struct loan **list, struct loan *loan, size_t index, const uint8_t *data);
void loans_recall(struct loan **list);
