/*
 * What both directions of a flow have in common, and its Community ID: version 1 with seed 0, as
 * Suricata, Zeek and Wireshark compute it (https://github.com/corelight/community-id-spec).
 */
#pragma once

#include "capture/packet/decode.h"

#define COMMUNITY_ID_TEXT_SIZE 31
#define COMMUNITY_ID_BATCH 32U

/*
 * The lesser end comes first. ICMP has the types of a request and its reply in place of ports. A
 * message that has no reply has its type and code there, and its sender first. There is no padding.
 */
struct flow_tuple {
	struct address ends[2];
	uint16_t ports[2];
	uint8_t protocol;
	uint8_t flags; /* LAYER_HAS_PORTS, LAYER_HAS_ICMP_TYPE or 0 */
	uint16_t reserved;
};

struct community_id {
	uint8_t bytes[20];
};

static inline bool layer_has_flow(const struct packet_layer *layer)
{
	return layer->family != FAMILY_ARP &&
	       !(layer->flags & (LAYER_QUOTED | LAYER_NO_DESTINATION));
}

/* The innermost layer that has a flow, which is the packet's own flow. NULL if there is none. */
static inline const struct packet_layer *packet_flow_layer(const struct packet_fields *fields)
{
	for (unsigned int count = fields->layer_count; count; count--)
		if (layer_has_flow(&fields->layers[count - 1]))
			return &fields->layers[count - 1];
	return NULL;
}

/* Returns which of the tuple's ends sent the packet. */
unsigned int flow_tuple_of(const struct packet_layer *layer, struct flow_tuple *tuple);

struct community_id community_id_of(const struct flow_tuple *tuple);
/* The same for up to COMMUNITY_ID_BATCH tuples, which is quicker. */
void community_ids_of(const struct flow_tuple *tuples, unsigned int count,
		      struct community_id *ids);
char *community_id_format(const struct community_id *id, char text[COMMUNITY_ID_TEXT_SIZE]);
/* Takes "1:" and then base64 or hexadecimal. */
bool community_id_parse(const char *text, size_t length, struct community_id *id);
