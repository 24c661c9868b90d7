#include "capture/index/ranges.h"

#include <endian.h>
#include <sys/param.h>

#define WELL_KNOWN_PORTS 1024

static void set_bit(uint64_t bitmap[4], unsigned int bit)
{
	bitmap[bit / 64] |= 1ULL << (bit % 64);
}

static bool any_bit(const uint64_t bitmap[4], unsigned int first, unsigned int last)
{
	for (unsigned int bit = first; bit <= last; bit++)
		if (bitmap[bit / 64] >> (bit % 64) & 1)
			return true;
	return false;
}

/* Half the intervals go to the well-known ports, which are asked for most. */
static unsigned int port_interval(uint16_t port)
{
	return port < WELL_KNOWN_PORTS ? port / 8 : 128 + port / 512;
}

void ranges_init(struct ranges *ranges)
{
	*ranges = (struct ranges){ .min_ipv6 = UINT64_MAX,
				   .min_ipv4 = UINT32_MAX,
				   .min_length = UINT32_MAX,
				   .min_port = UINT16_MAX };
}

void ranges_add_address(struct ranges *ranges, const struct address *address)
{
	if (address_is_ipv4(address)) {
		uint32_t value = (uint32_t)be64toh(address->words[1]);

		set_bit(ranges->ipv4_intervals, value >> 24);
		ranges->min_ipv4 = MIN(ranges->min_ipv4, value);
		ranges->max_ipv4 = MAX(ranges->max_ipv4, value);
	} else {
		uint64_t value = be64toh(address->words[0]);

		ranges->min_ipv6 = MIN(ranges->min_ipv6, value);
		ranges->max_ipv6 = MAX(ranges->max_ipv6, value);
	}
}

void ranges_add_port(struct ranges *ranges, uint16_t port)
{
	set_bit(ranges->port_intervals, port_interval(port));
	ranges->min_port = MIN(ranges->min_port, port);
	ranges->max_port = MAX(ranges->max_port, port);
}

void ranges_add_protocols(struct ranges *ranges, uint8_t protocol, uint8_t extensions)
{
	set_bit(ranges->protocols, protocol);
	for (unsigned int number = 0; extensions && number <= UINT8_MAX; number++) {
		if (extensions & layer_extension_of(number))
			set_bit(ranges->protocols, number);
		extensions &= ~layer_extension_of(number);
	}
}

void ranges_merge(struct ranges *sum, const struct ranges *part)
{
	for (int i = 0; i < 4; i++) {
		sum->protocols[i] |= part->protocols[i];
		sum->port_intervals[i] |= part->port_intervals[i];
		sum->ipv4_intervals[i] |= part->ipv4_intervals[i];
	}
	sum->min_ipv6 = MIN(sum->min_ipv6, part->min_ipv6);
	sum->max_ipv6 = MAX(sum->max_ipv6, part->max_ipv6);
	sum->min_ipv4 = MIN(sum->min_ipv4, part->min_ipv4);
	sum->max_ipv4 = MAX(sum->max_ipv4, part->max_ipv4);
	sum->min_length = MIN(sum->min_length, part->min_length);
	sum->max_length = MAX(sum->max_length, part->max_length);
	sum->min_port = MIN(sum->min_port, part->min_port);
	sum->max_port = MAX(sum->max_port, part->max_port);
	sum->features |= part->features;
}

bool ranges_may_have_net(const struct ranges *ranges, const struct address *address,
			 unsigned int prefix_length)
{
	uint64_t spare;
	uint64_t low;

	if (prefix_length >= ADDRESS_IPV4_PREFIX && address_is_ipv4(address)) {
		spare = (1ULL << (128 - prefix_length)) - 1;
		low = (uint32_t)be64toh(address->words[1]) & ~spare;
		return low <= ranges->max_ipv4 && (low | spare) >= ranges->min_ipv4 &&
		       any_bit(ranges->ipv4_intervals, low >> 24, (low | spare) >> 24);
	}
	spare = prefix_length < 64 ? UINT64_MAX >> prefix_length : 0;
	low = be64toh(address->words[0]) & ~spare;
	/* A net that starts at :: may reach the addresses in which IPv4 is held. */
	if (!low && ranges->min_ipv4 <= ranges->max_ipv4)
		return true;
	return low <= ranges->max_ipv6 && (low | spare) >= ranges->min_ipv6;
}

bool ranges_may_have_ports(const struct ranges *ranges, uint16_t low, uint16_t high)
{
	return low <= ranges->max_port && high >= ranges->min_port &&
	       any_bit(ranges->port_intervals, port_interval(low), port_interval(high));
}

bool ranges_may_have_protocol(const struct ranges *ranges, uint8_t protocol)
{
	return any_bit(ranges->protocols, protocol, protocol);
}
