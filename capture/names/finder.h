/*
 * Finds the host names that packets carry in DNS, a TLS ClientHello or an HTTP Host, in their
 * innermost layer. A finder joins messages that are split over TCP segments or IP fragments,
 * whatever their order, in bounded memory. The indexer and queries both use this, so they agree.
 */
#pragma once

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

/* False only if names_find() would do nothing. */
static inline bool may_carry_names(const struct packet *packet, const struct packet_fields *fields)
{
	return fields->header_length < packet->captured_length ||
	       (fields->layer_count && fields->layers[0].flags & LAYER_FRAGMENT);
}
