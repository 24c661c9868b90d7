/*
 * Finds how much of the start of a file a stream has already, by comparing the packets themselves.
 * So the file may have been renamed, compressed or added to, and no list of files can go stale.
 * Whatever cannot be read or found counts as new.
 */
#pragma once

#include "capture/query/archive.h"

/* Set the first two and clear the rest, for each file. */
struct known_prefix {
	struct archive *archive;
	const char *stream;

	bool ended;
	uint64_t packets;
	char other_stream[STREAMFS_NAME_SIZE]; /* one that has the file's first packet, if this does
						  not */
	struct archive_cursor *cursor;	       /* just after the last packet that was known */
	int64_t from;			       /* of the cursor */
	uint64_t last_hash;
	uint64_t copies; /* of that packet, in a row */
};

/* Whether the file's next packet is stored. After the first that is not, none counts as stored. */
bool known_prefix_has(struct known_prefix *known, const struct packet *packet);
void known_prefix_end(struct known_prefix *known);

/* Of all that is stored of a packet. */
uint64_t known_packet_hash(const struct packet *packet);
