/*
 * A list of indicators: addresses, networks and names, one a line. A packet is tested against all
 * of them with a look-up for each prefix length in use, however long the list is.
 */
#pragma once

#include "capture/expression/expression.h"
#include "capture/index/table.h"

#define LIST_MAX_SIZE (16U << 20) /* bytes of text */
#define LIST_MAX_ENTRIES 1000000U

struct list_entry {
	char *text; /* as it was written */
	char *name; /* as a name test holds it; NULL for a network */
	struct address address;
	unsigned int prefix_length; /* out of 128 */
	uint64_t packets;	    /* that it was seen in */
	uint64_t last_packet;	    /* so that none counts twice */
};

struct indicator_list {
	struct array entries; /* struct list_entry, without repeats */
	size_t name_count;

	/* The list's own. */
	struct table rows;
	uint8_t prefix_lengths[2][129]; /* in use: of IPv6 and of IPv4 */
	unsigned int prefix_count[2];
	uint64_t packets;
	unsigned int references;
};

/* -EINVAL, naming the line, for an entry that is not understood. */
int list_parse(const char *text, struct indicator_list **parsed, struct error *error);
struct indicator_list *list_share(struct indicator_list *list);
void list_release(struct indicator_list *list);

bool list_has_address_of(const struct indicator_list *list, const struct packet_fields *fields);
/* Calls `found` with the number of each entry that the name matches, until that returns an error.
 */
int list_find_name(const struct indicator_list *list, const char *name,
		   int (*found)(void *context, uint32_t entry), void *context);

/* Counts a packet of the answer for the entries that it has. `leaf` is a `listed` test. */
void list_count_packet(const struct expression *leaf, const struct packet *packet,
		       const struct packet_fields *fields);
