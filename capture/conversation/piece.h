/* What reassembly gives: the data of a conversation, and its holes, a piece at a time. */
#pragma once

#include <stdint.h>

struct piece {
	const uint8_t *bytes; /* borrowed; NULL for a hole, whose bytes were not captured */
	uint64_t length;
	uint64_t offset; /* in all that the sender sent, holes included */
	int64_t time;	 /* of the packet that held the bytes, or that showed the hole */
	unsigned int sender;
};

struct piece_reader {
	/* Anything but 0 ends the reassembly, whose caller gets that value. */
	int (*take)(void *context, const struct piece *piece);
	void *context;
};
