/*
 * Finds the host names that packets carry in DNS, a ClientHello of TLS, DTLS or QUIC, or an HTTP
 * Host, in their innermost layer. A finder joins messages that are split over TCP segments or IP
 * fragments, whatever their order, in bounded memory. The indexer and queries both use this, so
 * they agree.
 */
#pragma once

#include <netinet/in.h>

#include "capture/names/parse.h"
#include "capture/packet/tuple.h"

struct name_finder;

struct name_sighting {
	const char *name; /* as parse.h says; NULL from name_finder_list_unfinished() */
	size_t length;
	const struct flow_tuple *tuple;
	const struct flow_tuple *fragments; /* of later IP fragments that were needed, or NULL */
	uint64_t since;			    /* the place of the earliest packet that was needed */
};

struct name_watcher {
	void (*see)(void *context, const struct name_sighting *sighting);
	void *context;
};

struct name_finder *name_finder_create(void);
void name_finder_destroy(struct name_finder *finder);

/*
 * `place` is any number that does not fall from packet to packet. Without a finder, only what the
 * packet alone shows is found, which a finder always finds too. A name may be seen repeatedly.
 */
void names_find(struct name_finder *finder, const struct packet *packet,
		const struct packet_fields *fields, uint64_t place,
		const struct name_watcher *watcher);

/* Shows each message that still waits for a piece. */
void name_finder_list_unfinished(const struct name_finder *finder,
				 const struct name_watcher *watcher);

static inline bool uses_dns_port(const struct packet_layer *layer)
{
	/* 5353 is multicast DNS, and 5355 LLMNR. */
	return (layer->source_port == 53) | (layer->destination_port == 53) |
	       ((layer->source_port | 2) == 5355) | ((layer->destination_port | 2) == 5355);
}

/* Only in DNS does a server send names. */
static inline bool comes_from_server(const struct packet_layer *layer)
{
	return (layer->source_port < 1024) & (layer->destination_port >= 1024);
}

/* may_carry_names() for a packet whose only layer is no fragment. */
static inline __attribute__((always_inline)) bool
layer_may_carry_names(const struct packet *packet, const struct packet_layer *layer,
		      uint32_t header_length)
{
	bool has_data = header_length < packet->captured_length;
	uint8_t first = packet->data[header_length - !has_data];
	bool udp = layer->protocol == IPPROTO_UDP;
	bool from_server = (layer->protocol == IPPROTO_TCP) & comes_from_server(layer);
	bool may_be_quic = udp & first >> 7;
	bool may_be_http = may_start_http(first);
	bool may_be_tls = may_start_tls(first);
	bool may_be_dns = uses_dns_port(layer);

	return has_data &
	       (may_be_http | may_be_tls | may_be_quic | may_be_dns | !(udp | from_server));
}

/*
 * Whether to call names_find(). Most packets need not be, and which ones is too random for a
 * processor to predict, so the common case has no branch.
 */
static inline bool may_carry_names(const struct packet *packet, const struct packet_fields *fields)
{
	if (fields->layer_count != 1 || fields->layers[0].flags & LAYER_FRAGMENT)
		return fields->layer_count;
	return layer_may_carry_names(packet, &fields->layers[0], fields->header_length);
}
