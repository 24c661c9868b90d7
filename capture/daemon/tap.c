#include "capture/daemon/tap.h"

#include <errno.h>
#include <linux/filter.h>
#include <linux/if_ether.h>
#include <linux/if_packet.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "common/clock.h"
#include "common/macros.h"

/* Room for the headers of a packet in several tunnels. */
#define HEADERS_SNAP_LENGTH 512U
#define VLAN_TAG_SIZE 4U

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

/*
 * libpcap runs a new filter itself on the first part of the ring, and there a test that only the
 * kernel can make, such as "inbound", rejects every packet. So libpcap is left with a filter that
 * accepts all, and the kernel gets back the one that libpcap had prepared for it.
 */
static int leave_filter_to_kernel(pcap_t *pcap)
{
	struct sock_filter code[BPF_MAXINSNS];
	socklen_t count = BPF_MAXINSNS;
	int fd = pcap_fileno(pcap);

	if (getsockopt(fd, SOL_SOCKET, SO_GET_FILTER, code, &count) || !count)
		return 0;

	struct sock_fprog program = { count, code };
	int status = set_filter(pcap, "");

	if (!status && setsockopt(fd, SOL_SOCKET, SO_ATTACH_FILTER, &program, sizeof(program)))
		return PCAP_ERROR;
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
	if (!status && *settings->filter)
		status = leave_filter_to_kernel(pcap);
	return status ? status : pcap_setnonblock(pcap, 1, message);
}

static int open_socket(struct tap *tap, const struct tap_settings *settings, struct error *error)
{
	char message[PCAP_ERRBUF_SIZE];

	*tap = (struct tap){
		.pcap = pcap_create(settings->interface, message),
		.index = if_nametoindex(settings->interface),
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

/* The kernel's hash is the same for both directions of a flow. It picks the group's number too. */
static int fan_out(const struct tap *first, const char *interface, struct error *error)
{
	uint32_t group = (PACKET_FANOUT_HASH | PACKET_FANOUT_FLAG_UNIQUEID) << 16;
	socklen_t size = sizeof(group);

	for (const struct tap *tap = first; tap; tap = tap->next) {
		int fd = pcap_fileno(tap->pcap);

		if (setsockopt(fd, SOL_PACKET, PACKET_FANOUT, &group, sizeof(group)) ||
		    getsockopt(fd, SOL_PACKET, PACKET_FANOUT, &group, &size))
			return error_set(error, -EIO,
					 "cannot share %s among threads: %s; set threads to 1",
					 interface, strerror(errno));
		group = PACKET_FANOUT_HASH << 16 | (group & UINT16_MAX);
	}
	return 0;
}

int tap_open(struct tap *tap, const struct tap_settings *settings, struct error *error)
{
	int result = open_socket(tap, settings, error);
	struct tap *last = tap;

	for (unsigned int i = 1; i < settings->threads && !result; i++) {
		last = last->next = malloc(sizeof(*last));
		result = last ? open_socket(last, settings, error)
			      : error_set(error, -ENOMEM, "out of memory");
	}
	if (!result && tap->next)
		result = fan_out(tap, settings->interface, error);
	/* Until now, each socket may have got every packet. */
	tap->opened = (int64_t)clock_realtime_ns();
	if (result)
		tap_close(tap);
	return result;
}

void tap_close(struct tap *tap)
{
	while (tap->next) {
		struct tap *next = tap->next;

		tap->next = next->next;
		if (next->pcap)
			pcap_close(next->pcap);
		free(next);
	}
	if (tap->pcap)
		pcap_close(tap->pcap);
	tap->pcap = NULL;
	tap->index = 0;
}

struct tap tap_take_first(struct tap *taps)
{
	struct tap first = *taps;

	*taps = first.next ? *first.next : (struct tap){ 0 };
	free(first.next);
	first.next = NULL;
	return first;
}

uint64_t tap_count(struct tap *tap)
{
	struct pcap_stat now;

	if (!tap->pcap || pcap_stats(tap->pcap, &now) != 0)
		return 0;

	/* The counters wrap at 32 bits. */
	uint32_t dropped = now.ps_drop - tap->counted.ps_drop;

	tap->queued += (uint32_t)(now.ps_recv - tap->counted.ps_recv - dropped);
	tap->counted = now;
	return dropped;
}

static unsigned int be16_at(const uint8_t *bytes)
{
	return bytes[0] << 8 | bytes[1];
}

/* Whether a header of this protocol starts here, with `length` bytes on the wire from it on. */
static bool starts_header(unsigned int protocol, const uint8_t *header, uint32_t length)
{
	if (protocol == ETH_P_IP)
		return header[0] >= 0x45 && header[0] <= 0x4f && be16_at(header + 2) >= 20 &&
		       be16_at(header + 2) <= length;
	if (protocol == ETH_P_IPV6)
		return header[0] >> 4 == 6 && be16_at(header + 4) + 40 <= length;
	return protocol == ETH_P_ARP && be16_at(header + 2) == ETH_P_IP && header[4] == ETH_ALEN;
}

bool tap_mend_tags(const struct packet *packet, uint8_t *mended)
{
	/* The outer tag's type ends the cooked header. Its identifier and the protocol follow. */
	const uint32_t outer = 14, named = outer + VLAN_TAG_SIZE, payload = named + 2;
	const uint8_t *data = packet->data;

	if (packet->captured_length < payload + VLAN_TAG_SIZE + 6 ||
	    (be16_at(data + outer) != ETH_P_8021Q && be16_at(data + outer) != ETH_P_8021AD))
		return false;

	unsigned int protocol = be16_at(data + named);

	if (be16_at(data + payload + 2) != protocol ||
	    !starts_header(protocol, data + payload + VLAN_TAG_SIZE,
			   packet->wire_length - payload - VLAN_TAG_SIZE) ||
	    (protocol != ETH_P_ARP &&
	     starts_header(protocol, data + payload, packet->wire_length - payload) &&
	     !starts_header(protocol, data + payload, packet->wire_length - payload - 1)))
		return false;
	memcpy(mended, data, packet->captured_length);
	mended[named] = ETH_P_8021Q >> 8;
	mended[named + 1] = ETH_P_8021Q & 0xff;
	return true;
}
