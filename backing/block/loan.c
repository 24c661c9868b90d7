#include "backing/block/loan.h"

#include <stdlib.h>
#include <string.h>
#include <sys/param.h>

#include "backing/cache.h"

struct loan *loan_create(void *blocks, size_t count)
{
	struct loan *loan = calloc(1, sizeof(*loan) + count * sizeof(loan->lent[0]));

	if (loan) {
		loan->blocks = blocks;
		loan->count = count;
	}
	return loan;
}

void loan_destroy(struct loan *loan)
{
	if (loan->previous) {
		if (loan->next)
			loan->next->previous = loan->previous;
		*loan->previous = loan->next;
	}
	free(loan);
}

int loan_gather(const struct loan *loan, const uint8_t *start, size_t length, struct iovec *parts)
{
	const uint8_t *last_end = NULL;
	int count = 0;

	for (size_t at = start - loan->blocks, end = at + length; at < end;) {
		size_t index = at / CACHE_BLOCK_SIZE, within = at % CACHE_BLOCK_SIZE;
		size_t size = MIN(CACHE_BLOCK_SIZE - within, end - at);
		bool is_lent = index < loan->count && loan->lent[index];
		const uint8_t *bytes = is_lent ? loan->lent[index] + within : loan->blocks + at;

		if (count && bytes == last_end)
			parts[count - 1].iov_len += size;
		else
			parts[count++] = (struct iovec){ (void *)bytes, size };
		last_end = bytes + size;
		at += size;
	}
	return count;
}

void loan_add(struct loan **list, struct loan *loan, size_t index, const uint8_t *data)
{
	loan->lent[index] = data;
	if (loan->previous)
		return;
	loan->next = *list;
	loan->previous = list;
	if (*list)
		(*list)->previous = &loan->next;
	*list = loan;
}

void loans_recall(struct loan **list)
{
	for (struct loan *loan = *list; loan; loan = loan->next) {
		for (size_t i = 0; i < loan->count; i++) {
			if (loan->lent[i])
				memcpy(loan->blocks + i * CACHE_BLOCK_SIZE, loan->lent[i],
				       CACHE_BLOCK_SIZE);
			loan->lent[i] = NULL;
		}
		loan->previous = NULL;
	}
	*list = NULL;
}
