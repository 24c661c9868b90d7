/* The distinct keys of a draft, each with the chunks that hold it. */
#pragma once

#include "capture/index/draft.h"

/* All zeros to start with. Reusing one keeps its memory. */
struct key_lists {
	struct table tables[KEY_KINDS]; /* struct key_row */
	struct {
		const struct key_row *rows;
		uint32_t count;
	} of[KEY_KINDS];
	struct array flow_keys;
	struct ranges ranges; /* the draft's, completed */
};

/* Lists hosts, ports, tags and names. key_lists_add() lists the other kinds whose bits are set. */
int key_lists_start(struct key_lists *lists, const struct draft *draft);
int key_lists_add(struct key_lists *lists, const struct draft *draft, uint32_t kinds);
void key_lists_free(struct key_lists *lists);
