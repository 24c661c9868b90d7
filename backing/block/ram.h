/*
 * A bounded copy in memory of the hottest slots. A slot's contents never change while it is in use,
 * so a copy is good until ram_forget().
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#include "backing/block/loan.h"

struct ram {
	uint8_t *data;
	struct ram_frame *frames;
	uint32_t *buckets;
	struct loan *loans;
	uint32_t size, touched, used, free, hand;
};

/* Starts empty. On failure nothing changes. */
int ram_resize(struct ram *ram, uint32_t blocks);
void ram_destroy(struct ram *ram);

bool ram_read(struct ram *ram, uint32_t slot, void *data);
/* The same, but it leaves the data where it is, as block `index` of the loan. */
bool ram_lend(struct ram *ram, uint32_t slot, struct loan *loan, size_t index);
void ram_recall(struct ram *ram);
void ram_offer(struct ram *ram, uint32_t slot, const void *data);
/* Keeps a block in memory, if it is there, as it is rewritten to another slot. */
void ram_move(struct ram *ram, uint32_t from, uint32_t to, const void *data);
void ram_forget(struct ram *ram, uint32_t slot);
