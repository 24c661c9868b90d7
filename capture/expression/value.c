/* Addresses, networks, ports and protocol numbers. */
#include <arpa/inet.h>
#include <ctype.h>
#include <netdb.h>
#include <netinet/ether.h>

#include "capture/expression/parser.h"

/* Returns how many bits of the 128 the word gives, or 0. "10.1" gives an IPv4 address's first 16.
 */
static unsigned word_to_address(struct word word, struct address *address, bool *ipv6)
{
	static const char *const missing[] = { ".0.0.0", ".0.0", ".0", "" };
	char text[ADDRESS_TEXT_SIZE + sizeof(".0.0.0")];
	uint8_t ipv4[4];
	unsigned dots = 0;

	if (!word_copy(word, text, ADDRESS_TEXT_SIZE))
		return 0;
	*ipv6 = strchr(text, ':');
	if (*ipv6)
		return inet_pton(AF_INET6, text, address->bytes) == 1 ? 128 : 0;
	for (size_t i = 0; i < word.length; i++)
		dots += text[i] == '.';
	if (dots > 3)
		return 0;
	memcpy(text + word.length, missing[dots], strlen(missing[dots]) + 1);
	if (inet_pton(AF_INET, text, ipv4) != 1)
		return 0;
	address_set_ipv4(address, ipv4);
	return ADDRESS_IPV4_PREFIX + 8 * (dots + 1);
}

static void set_leading_ones(struct address *mask, unsigned count)
{
	for (unsigned bit = 0; bit < count; bit++)
		mask->bytes[bit / 8] |= 0x80 >> bit % 8;
}

static unsigned count_leading_ones(const struct address *mask)
{
	unsigned count = 0;

	while (count < 128 && mask->bytes[count / 8] & 0x80 >> count % 8)
		count++;
	return count;
}

/* "/24", "mask 255.255.255.0", or else as many bits as the address gave. */
static bool read_mask(struct expression_parser *parser, bool ipv6, uint32_t bits,
		      struct address *mask)
{
	unsigned fixed = ipv6 ? 0 : ADDRESS_IPV4_PREFIX;
	bool mask_is_ipv6;

	if (parser_accept_symbol(parser, "/")) {
		if (!parser_take_number(parser, "a prefix length", 128 - fixed, &bits))
			return false;
		bits += fixed;
	} else if (parser_accept(parser, "mask")) {
		if (!word_to_address(parser_peek(parser), mask, &mask_is_ipv6) ||
		    mask_is_ipv6 != ipv6) {
			parser_expected(parser, ipv6 ? "a mask such as ffff:ffff::"
						     : "a mask such as 255.255.255.0");
			return false;
		}
		parser_take(parser);
		bits = fixed;
	}
	set_leading_ones(mask, bits);
	return true;
}

/* Cuts the port off 10.0.0.1:80, and off 10.0.0.1.80 and fd00::1.80 as tcpdump prints them. */
static struct word without_port(struct word word)
{
	bool is_ipv6 = false;
	size_t dots = 0;

	for (size_t i = 0; i < word.length; i++) {
		char byte = word.start[i];
		bool is_last_dot =
			byte == '.' && !memchr(word.start + i + 1, '.', word.length - i - 1);

		if (((byte == ':' || byte == '.') && dots == 3) ||
		    (is_last_dot && is_ipv6 && !dots))
			return (struct word){ word.start, i };
		dots += byte == '.';
		is_ipv6 |= byte == ':';
	}
	return word;
}

/* Takes an address, perhaps in brackets, and leaves the parser at any port that follows it. */
static bool read_net(struct expression_parser *parser, struct expression *leaf)
{
	bool host = parser->qualifiers.value == VALUE_HOST;
	bool bracketed = parser_accept_symbol(parser, "[");
	struct word word = parser_peek(parser);
	bool ipv6 = false;

	if (host)
		word = without_port(word);

	unsigned bits = word_to_address(word, &leaf->net.address, &ipv6);

	if (!bits && !ipv6 && isalpha((unsigned char)*word.start))
		parser_expected(
			parser,
			"an IPv4 or IPv6 address; names are not looked up, but 'name' finds those in packets");
	else if (!bits || (host && bits < 128))
		parser_expected(parser,
				host ? "an IPv4 or IPv6 address" : "a network such as 10.0.0.0/8");
	else if (leaf->family != FAMILY_ANY && ipv6 != (leaf->family == FAMILY_IPV6))
		parser_expected(parser, ipv6 ? "an IPv4 address" : "an IPv6 address");
	if (parser->status)
		return false;
	parser_advance(parser, word.length);
	if (bracketed && !parser_accept_symbol(parser, "]"))
		return parser_expected(parser, "']'");
	if (!read_mask(parser, ipv6, bits, &leaf->net.mask))
		return false;
	leaf->kind = EXPRESSION_NET;
	/* Or ::/0 would take in every IPv4 address. */
	if (ipv6)
		leaf->family = FAMILY_IPV6;
	leaf->net.prefix_length = count_leading_ones(&leaf->net.mask);
	leaf->net.address.words[0] &= leaf->net.mask.words[0];
	leaf->net.address.words[1] &= leaf->net.mask.words[1];
	return true;
}

static bool word_to_port(struct word word, uint16_t *port)
{
	/* The commonest names work where /etc/services is missing. */
	static const struct {
		const char *name;
		uint16_t port;
	} services[] = { { "ftp", 21 },	 { "ssh", 22 },	 { "telnet", 23 },
			 { "smtp", 25 }, { "dns", 53 },	 { "domain", 53 },
			 { "http", 80 }, { "ntp", 123 }, { "https", 443 } };
	struct servent entry, *found = NULL;
	char name[64], scratch[1024];
	uint32_t number;

	if (word_to_number(word, &number)) {
		*port = number;
		return number <= UINT16_MAX;
	}
	for (size_t i = 0; i < ARRAY_LENGTH(services); i++) {
		if (word_is(word, services[i].name)) {
			*port = services[i].port;
			return true;
		}
	}
	if (isalpha((unsigned char)*word.start) && word_copy(word, name, sizeof(name)))
		getservbyname_r(name, NULL, &entry, scratch, sizeof(scratch), &found);
	if (found)
		*port = ntohs(found->s_port);
	return found;
}

static bool read_ports(struct expression_parser *parser, struct expression *leaf)
{
	struct word word = parser_peek(parser);
	const char *dash = memchr(word.start, '-', word.length);
	size_t split = dash ? (size_t)(dash - word.start) : 0;
	uint16_t first, last;

	if (word_to_port(word, &first)) {
		last = first;
	} else if (!dash || !word_to_port((struct word){ word.start, split }, &first) ||
		   !word_to_port((struct word){ dash + 1, word.length - split - 1 }, &last)) {
		parser_expected(parser,
				"a port from 0 to 65535, a service name or a range such as 1-1023");
		return false;
	}
	if (*word.start == '0' && isdigit((unsigned char)word.start[1]) && first > 7)
		error_set(&parser->reading->remark, 0,
			  "port %.*s starts with 0, so it is octal as in tcpdump, and means %u",
			  (int)(dash ? split : word.length), word.start, first);
	parser_take(parser);
	leaf->kind = EXPRESSION_PORT;
	leaf->port.low = first < last ? first : last;
	leaf->port.high = first < last ? last : first;
	leaf->port.protocol = parser->qualifiers.protocol;
	return true;
}

static bool read_ether_host(struct expression_parser *parser, struct expression *leaf)
{
	struct ether_addr address;
	char text[sizeof("00:00:00:00:00:00")];
	char *dash;
	bool fits = word_copy(parser_peek(parser), text, sizeof(text));

	while (fits && (dash = strchr(text, '-')))
		*dash = ':';
	if (!fits || !ether_aton_r(text, &address)) {
		parser_expected(parser, "an Ethernet address such as 02:00:5e:10:00:01");
		return false;
	}
	parser_take(parser);
	leaf->kind = EXPRESSION_ETHER_HOST;
	memcpy(leaf->ether_host, &address, sizeof(leaf->ether_host));
	return true;
}

static bool read_protocol(struct expression_parser *parser, struct expression *leaf)
{
	char name[16];
	uint32_t number;

	/* tcpdump wants a backslash before a name that is also a keyword. */
	parser_accept_symbol(parser, "\\");
	if (word_copy(parser_peek(parser), name, sizeof(name)) && ip_protocol_number(name) >= 0) {
		number = ip_protocol_number(name);
		parser_take(parser);
	} else if (!parser_take_number(parser, "a protocol's name, or its number", 255, &number)) {
		return false;
	}
	leaf->kind = EXPRESSION_PROTOCOL;
	leaf->protocol = number;
	return true;
}

static struct expression *one_end(struct expression_parser *parser, struct expression host,
				  struct expression port, enum expression_direction direction)
{
	host.direction = port.direction = direction;

	struct expression *left = parser_leaf(parser, host);

	return parser_join(parser, EXPRESSION_AND, left, parser_leaf(parser, port));
}

/* The address and the port belong to the same end. */
static struct expression *parse_port_of(struct expression_parser *parser, struct expression host)
{
	struct expression port = { 0 };

	parser_advance(parser, 1);
	if (!read_ports(parser, &port))
		return NULL;
	if (host.direction != DIRECTION_EITHER)
		return one_end(parser, host, port, host.direction);

	struct expression *source = one_end(parser, host, port, DIRECTION_SOURCE);

	return parser_join(parser,
			   parser->qualifiers.both_directions ? EXPRESSION_AND : EXPRESSION_OR,
			   source, one_end(parser, host, port, DIRECTION_DESTINATION));
}

struct expression *parse_value(struct expression_parser *parser)
{
	static bool (*const readers[])(struct expression_parser *, struct expression *) = {
		[VALUE_HOST] = read_net,	  [VALUE_NET] = read_net,
		[VALUE_PORT] = read_ports,	  [VALUE_ETHER] = read_ether_host,
		[VALUE_PROTOCOL] = read_protocol,
	};
	const struct qualifiers *qualifiers = &parser->qualifiers;
	struct expression leaf = { .direction = qualifiers->direction,
				   .family = qualifiers->family };

	if (qualifiers->value == VALUE_NAME)
		return parse_name(parser);
	if (!readers[qualifiers->value](parser, &leaf))
		return NULL;
	if (qualifiers->value == VALUE_HOST && parser->next == parser->consumed &&
	    (*parser->next == ':' || *parser->next == '.'))
		return parse_port_of(parser, leaf);
	if (!qualifiers->both_directions)
		return parser_leaf(parser, leaf);
	leaf.direction = DIRECTION_SOURCE;

	struct expression *source = parser_leaf(parser, leaf);

	leaf.direction = DIRECTION_DESTINATION;
	return parser_join(parser, EXPRESSION_AND, source, parser_leaf(parser, leaf));
}
