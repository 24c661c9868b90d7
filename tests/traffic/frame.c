#include "tests/traffic/frame.h"

#include <net/ethernet.h>
#include <netinet/in.h>
#include <netinet/ip_icmp.h>

#include "common/bytes.h"
#include "common/macros.h"

#define LONGEST_HEADERS 144
#define VXLAN_OVERHEAD 50
#define NUMBER_SIZE 8

static uint32_t sum_words(const uint8_t *bytes, size_t length)
{
	uint32_t sum = 0;

	for (size_t i = 0; i + 1 < length; i += 2)
		sum += load_be16(bytes + i);
	return length % 2 ? sum + (bytes[length - 1] << 8) : sum;
}

static uint16_t checksum(uint32_t sum)
{
	sum = (sum & 0xffff) + (sum >> 16);
	return ~(sum + (sum >> 16));
}

/* Each of these returns where the next header goes. */
static uint8_t *put_ethernet(uint8_t *bytes, bool reply, uint16_t vlan, uint16_t type)
{
	bytes[0] = bytes[6] = 0x02;
	bytes[5] = reply ? 1 : 2;
	bytes[11] = reply ? 2 : 1;
	if (vlan) {
		store_be32(bytes + 12, (uint32_t)ETHERTYPE_VLAN << 16 | vlan);
		bytes += 4;
	}
	store_be16(bytes + 12, type);
	return bytes + 14;
}

static uint8_t *put_ipv4(uint8_t *header, const uint8_t *end, uint8_t protocol, uint32_t source,
			 uint32_t destination)
{
	store_be32(header, 0x45000000 | (end - header));
	store_be32(header + 6, IP_DF << 16 | IPDEFTTL << 8 | protocol);
	store_be32(header + 12, source);
	store_be32(header + 16, destination);
	store_be16(header + 10, checksum(sum_words(header, 20)));
	return header + 20;
}

static uint8_t *put_ipv6(uint8_t *header, const uint8_t *end, const struct frame *frame)
{
	header[0] = 0x60;
	store_be32(header + 4, (end - header - 40) << 16 | frame->protocol << 8 | IPDEFTTL);
	store_be32(header + (frame->reply ? 24 : 8), 0xfd000000);
	store_be32(header + (frame->reply ? 8 : 24), 0x20010db8);
	store_be32(header + 20, frame->source.address);
	store_be32(header + 36, frame->destination.address);
	return header + 40;
}

/* Between 10.255.0.1 and 10.255.0.2, which are never clients. */
static uint8_t *put_vxlan(uint8_t *bytes, const uint8_t *end, const struct frame *frame)
{
	uint8_t *udp = put_ipv4(put_ethernet(bytes, frame->reply, 0, ETHERTYPE_IP), end,
				IPPROTO_UDP, 0x0aff0001 + frame->reply, 0x0aff0002 - frame->reply);

	store_be16(udp, 0xc000 | (frame->source.port ^ frame->destination.port));
	store_be16(udp + 2, 4789);
	store_be16(udp + 4, end - udp);
	udp[8] = 0x08;
	store_be32(udp + 12, frame->vxlan << 8);
	return udp + 16;
}

static size_t transport_size(const struct frame *frame)
{
	return frame->protocol == IPPROTO_TCP ? 20 : 8;
}

static size_t data_size(const struct frame *frame)
{
	return frame->text ? strlen(frame->text) : NUMBER_SIZE;
}

static void put_transport(uint8_t *header, const uint8_t *end, const struct frame *frame)
{
	size_t addresses = frame->ipv6 ? 32 : 8;
	uint32_t sum = sum_words(header - addresses, addresses) + frame->protocol + (end - header);
	uint8_t *checksum_field = header + 6;

	store_be16(header, frame->source.port);
	store_be16(header + 2, frame->destination.port);
	if (frame->protocol == IPPROTO_TCP) {
		store_be32(header + 4, frame->source.sequence);
		store_be32(header + 8,
			   frame->tcp_flags & TCP_ACK ? frame->destination.sequence : 0);
		store_be32(header + 12, 5U << 28 | frame->tcp_flags << 16 | UINT16_MAX);
		checksum_field = header + 16;
	} else if (frame->protocol == IPPROTO_UDP) {
		store_be16(header + 4, end - header);
	} else {
		store_be32(header, (frame->reply ? ICMP_ECHOREPLY : ICMP_ECHO) << 24);
		checksum_field = header + 2;
		sum = 0;
	}
	if (frame->text)
		memcpy(header + transport_size(frame), frame->text, data_size(frame));
	else
		store_be64(header + transport_size(frame), frame->number);
	sum = checksum(sum + sum_words(header, transport_size(frame) + data_size(frame)));
	store_be16(checksum_field, !sum && frame->protocol == IPPROTO_UDP ? UINT16_MAX : sum);
}

uint32_t frame_write(struct frame *frame, uint8_t *bytes)
{
	uint32_t headers = (frame->vxlan ? VXLAN_OVERHEAD : 0) + (frame->vlan ? 18 : 14) +
			   (frame->ipv6 ? 40 : 20) + transport_size(frame);

	frame->length = MAX(frame->text ? 0 : frame->length, headers + data_size(frame));

	const uint8_t *end = bytes + frame->length;

	memset(bytes, 0, LONGEST_HEADERS);
	if (frame->vxlan)
		bytes = put_vxlan(bytes, end, frame);
	bytes = put_ethernet(bytes, frame->reply, frame->vlan,
			     frame->ipv6 ? ETHERTYPE_IPV6 : ETHERTYPE_IP);
	if (frame->ipv6)
		bytes = put_ipv6(bytes, end, frame);
	else
		bytes = put_ipv4(bytes, end, frame->protocol, frame->source.address,
				 frame->destination.address);
	put_transport(bytes, end, frame);
	return frame->length - headers;
}
