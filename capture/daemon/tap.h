/*
 * One capture socket with its ring, through libpcap. Opening one takes CAP_NET_RAW. For several
 * threads there is a list of taps, among which the kernel shares out the flows.
 */
#pragma once

#include <pcap/pcap.h>

#include "capture/daemon/settings.h"

/* The kernel hands over a part of the ring when it is full, or this long after its first packet. */
#define TAP_LATENCY_MS 50

struct tap {
	pcap_t *pcap; /* never blocks; NULL once closed */
	unsigned int
		index; /* of the interface; 0 for "any" and libpcap's other pseudo-interfaces */
	uint16_t link_type;
	int64_t opened; /* since the epoch. Earlier packets in the ring have not been filtered */
	struct pcap_stat counted;
	uint64_t queued;  /* packets that had entered the ring by the last tap_count() */
	struct tap *next; /* allocated; closing a tap closes and frees those that follow */
};

/* -ENODEV or -ENETDOWN if the interface is missing or down. */
int tap_open(struct tap *tap, const struct tap_settings *settings, struct error *error);
void tap_close(struct tap *tap);
/* Leaves the rest of the list in `taps`, or a closed tap. */
struct tap tap_take_first(struct tap *taps);
/* Returns how many packets the ring has dropped since the last call. */
uint64_t tap_count(struct tap *tap);

/*
 * On "any", the kernel names the innermost protocol of a frame with two VLAN tags, but leaves the
 * inner tag before it. Returns whether the packet is such a one; if so, `mended` gets a copy that
 * names the tag.
 */
bool tap_mend_tags(const struct packet *packet, uint8_t *mended);

/* Whether the filter compiles for some common link type. */
int tap_check_filter(const char *filter, struct error *error);
