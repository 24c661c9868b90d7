/* One capture socket with its ring, through libpcap. Opening one takes CAP_NET_RAW. */
#pragma once

#include <pcap/pcap.h>

#include "capture/daemon/settings.h"

/* The kernel hands over a part of the ring when it is full, or this long after its first packet. */
#define TAP_LATENCY_MS 50

struct tap {
	pcap_t *pcap; /* never blocks; NULL once closed */
	uint16_t link_type;
	int64_t opened; /* since the epoch */
	struct pcap_stat counted;
	uint64_t queued; /* packets that had entered the ring by the last tap_count() */
};

struct tap_drops {
	uint64_t ring;
	uint64_t interface;
};

int tap_open(struct tap *tap, const struct tap_settings *settings, struct error *error);
void tap_close(struct tap *tap);
/* Since the last call. */
struct tap_drops tap_count(struct tap *tap);
bool tap_is_up(const struct tap *tap, const char *interface);

/* Whether the filter compiles for some common link type. */
int tap_check_filter(const char *filter, struct error *error);
