#include "capture/daemon/tap.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <sys/ioctl.h>

#include "common/clock.h"
#include "common/macros.h"

/* Room for the headers of a packet in several tunnels. */
#define HEADERS_SNAP_LENGTH 512U

int tap_check_filter(const char *filter, struct error *error)
{
	static const int links[] = { DLT_IEEE802_11_RADIO, DLT_LINUX_SLL2, DLT_EN10MB };

	for (size_t i = 0; i < ARRAY_LENGTH(links); i++) {
		pcap_t *pcap = pcap_open_dead(links[i], PACKET_MAX_LENGTH);
		struct bpf_program program;

		if (!pcap)
			return error_set(error, -ENOMEM, "out of memory");

		bool compiles = pcap_compile(pcap, &program, filter, 1, PCAP_NETMASK_UNKNOWN) == 0;

		if (compiles)
			pcap_freecode(&program);
		else
			error_set(error, -EINVAL, "%s; see pcap-filter(7)", pcap_geterr(pcap));
		pcap_close(pcap);
		if (compiles)
			return 0;
	}
	return -EINVAL;
}

static int explain(pcap_t *pcap, int status, const char *interface, struct error *error)
{
	switch (status) {
	case PCAP_ERROR_NO_SUCH_DEVICE:
		return error_set(error, -ENODEV, "there is no interface %s; 'ip link' lists them",
				 interface);
	case PCAP_ERROR_IFACE_NOT_UP:
		return error_set(error, -ENETDOWN, "%s is down; 'ip link set %s up' brings it up",
				 interface, interface);
	case PCAP_ERROR_PERM_DENIED:
	case PCAP_ERROR_PROMISC_PERM_DENIED:
		return error_set(error, -EPERM,
				 "not allowed to capture on %s; start as root or with CAP_NET_RAW",
				 interface);
	default:
		return error_set(error, -EIO, "cannot capture on %s: %s", interface,
				 *pcap_geterr(pcap) ? pcap_geterr(pcap) : pcap_statustostr(status));
	}
}

/* Even an empty filter is set, since it is the filter that stops the kernel at the snap length. */
static int set_filter(pcap_t *pcap, const char *filter)
{
	struct bpf_program program;
	int status = pcap_compile(pcap, &program, filter, 1, PCAP_NETMASK_UNKNOWN);

	if (status == 0) {
		status = pcap_setfilter(pcap, &program);
		pcap_freecode(&program);
	}
	return status;
}

static int activate(pcap_t *pcap, const struct tap_settings *settings)
{
	char message[PCAP_ERRBUF_SIZE];
	int on = 1;

	pcap_set_snaplen(pcap, settings->headers_only
				       ? (int)MIN(settings->snap_length, HEADERS_SNAP_LENGTH)
				       : (int)settings->snap_length);
	pcap_set_promisc(pcap, settings->promiscuous);
	pcap_set_buffer_size(pcap, (int)settings->ring_size);
	pcap_set_timeout(pcap, TAP_LATENCY_MS);

	int status = pcap_set_tstamp_precision(pcap, PCAP_TSTAMP_PRECISION_NANO);

	if (status >= 0)
		status = pcap_activate(pcap);
	if (status < 0)
		return status;
	/*
	 * With this the kernel stamps a packet once, on arrival, and not once for each socket. An
	 * old and a new socket then agree on which side of a reload it lies.
	 */
	setsockopt(pcap_fileno(pcap), SOL_SOCKET, SO_TIMESTAMPNS, &on, sizeof(on));
	status = set_filter(pcap, settings->filter);
	return status ? status : pcap_setnonblock(pcap, 1, message);
}

int tap_open(struct tap *tap, const struct tap_settings *settings, struct error *error)
{
	char message[PCAP_ERRBUF_SIZE];

	*tap = (struct tap){
		.pcap = pcap_create(settings->interface, message),
		.opened = (int64_t)clock_realtime_ns(),
	};
	if (!tap->pcap)
		return error_set(error, -EIO, "cannot capture on %s: %s", settings->interface,
				 message);

	int status = activate(tap->pcap, settings);

	if (status < 0) {
		int result = explain(tap->pcap, status, settings->interface, error);

		tap_close(tap);
		return result;
	}
	tap->link_type = link_type_from_dlt(pcap_datalink(tap->pcap));
	return 0;
}

void tap_close(struct tap *tap)
{
	if (tap->pcap)
		pcap_close(tap->pcap);
	tap->pcap = NULL;
}

struct tap_drops tap_count(struct tap *tap)
{
	struct pcap_stat now;

	if (!tap->pcap || pcap_stats(tap->pcap, &now) != 0)
		return (struct tap_drops){ 0 };

	/* The counters wrap at 32 bits, and the interface's start again when it is reset. */
	uint32_t ring = now.ps_drop - tap->counted.ps_drop;
	int32_t interface = (int32_t)(now.ps_ifdrop - tap->counted.ps_ifdrop);

	tap->queued += (uint32_t)(now.ps_recv - tap->counted.ps_recv - ring);
	tap->counted = now;
	return (struct tap_drops){ .ring = ring, .interface = MAX(interface, 0) };
}

bool tap_is_up(const struct tap *tap, const char *interface)
{
	struct ifreq request = { 0 };

	if (!tap->pcap)
		return false;
	snprintf(request.ifr_name, sizeof(request.ifr_name), "%s", interface);
	/* "any" and libpcap's other pseudo-interfaces have no flags. */
	return ioctl(pcap_fileno(tap->pcap), SIOCGIFFLAGS, &request) != 0 ||
	       (request.ifr_flags & IFF_UP);
}
