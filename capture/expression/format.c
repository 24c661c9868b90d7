/* Writes a tree back as text. */
#include <arpa/inet.h>
#include <inttypes.h>
#include <stdlib.h>

#include "capture/expression/parser.h"
#include "capture/expression/relation.h"
#include "capture/packet/render.h"

static const char *const family_words[] = {
	[FAMILY_ANY] = "",
	[FAMILY_ARP] = "arp ",
	[FAMILY_IPV4] = "ip ",
	[FAMILY_IPV6] = "ip6 ",
};

static const char *const direction_words[] = {
	[DIRECTION_SOURCE] = "src ",
	[DIRECTION_DESTINATION] = "dst ",
	[DIRECTION_EITHER] = "",
};

static void format_address(FILE *file, const struct address *address, bool ipv6)
{
	char text[ADDRESS_TEXT_SIZE];

	fputs(inet_ntop(ipv6 ? AF_INET6 : AF_INET, address->bytes + (ipv6 ? 0 : 12), text,
			sizeof(text)),
	      file);
}

static void format_net(FILE *file, const struct expression *leaf)
{
	bool ipv6 = leaf->family == FAMILY_IPV6;
	unsigned prefix_length = leaf->net.prefix_length;
	unsigned ones = __builtin_popcountll(leaf->net.mask.words[0]) +
			__builtin_popcountll(leaf->net.mask.words[1]);

	fprintf(file, "%s%s%s ", ipv6 ? "" : family_words[leaf->family],
		direction_words[leaf->direction], prefix_length == 128 ? "host" : "net");
	format_address(file, &leaf->net.address, ipv6);
	if (ones != prefix_length) {
		fputs(" mask ", file);
		format_address(file, &leaf->net.mask, ipv6);
	} else if (prefix_length < 128) {
		fprintf(file, "/%u", prefix_length - (ipv6 ? 0 : ADDRESS_IPV4_PREFIX));
	}
}

static void format_port(FILE *file, const struct expression *leaf)
{
	if (leaf->port.protocol)
		fprintf(file, "%s ", ip_protocol_name(leaf->port.protocol));
	fprintf(file, "%s%s", family_words[leaf->family], direction_words[leaf->direction]);
	if (leaf->port.low == leaf->port.high)
		fprintf(file, "port %u", leaf->port.low);
	else
		fprintf(file, "portrange %u-%u", leaf->port.low, leaf->port.high);
}

static void format_protocol(FILE *file, const struct expression *leaf)
{
	const char *name = ip_protocol_name(leaf->protocol);

	if (name && leaf->family == FAMILY_ANY)
		fputs(name, file);
	else
		fprintf(file, "%sproto %u", family_words[leaf->family], leaf->protocol);
}

static void format_length(FILE *file, int64_t low, int64_t high)
{
	if (low > high)
		fputs("len < 0", file);
	else if (low == high)
		fprintf(file, "len = %" PRId64, low);
	else if (low)
		fprintf(file, "len >= %" PRId64, low);
	else
		fprintf(file, "len <= %" PRId64, high);
}

static void format_ether_host(FILE *file, const struct expression *leaf)
{
	fprintf(file, "ether %shost", direction_words[leaf->direction]);
	for (size_t i = 0; i < sizeof(leaf->ether_host); i++)
		fprintf(file, "%c%02x", i ? ':' : ' ', leaf->ether_host[i]);
}

static void format(FILE *file, const struct expression *expression);

static void format_children(FILE *file, const struct expression *parent, const char *separator)
{
	for (size_t i = 0; i < parent->child_count; i++) {
		bool enclose = parent->children[i]->child_count > 1;

		fprintf(file, "%s%s", i ? separator : "", enclose ? "(" : "");
		format(file, parent->children[i]);
		fputs(enclose ? ")" : "", file);
	}
}

static void format(FILE *file, const struct expression *expression)
{
	switch (expression->kind) {
	case EXPRESSION_ALL:
		break;
	case EXPRESSION_AND:
		format_children(file, expression, " and ");
		break;
	case EXPRESSION_OR:
		format_children(file, expression, " or ");
		break;
	case EXPRESSION_NOT:
		fputs("not ", file);
		format_children(file, expression, "");
		break;
	case EXPRESSION_INNER:
	case EXPRESSION_OUTER:
		fputs(expression->kind == EXPRESSION_INNER ? "inner " : "outer ", file);
		format_children(file, expression, "");
		break;
	case EXPRESSION_NET:
		format_net(file, expression);
		break;
	case EXPRESSION_PORT:
		format_port(file, expression);
		break;
	case EXPRESSION_PROTOCOL:
		format_protocol(file, expression);
		break;
	case EXPRESSION_FEATURE:
		fputs(packet_feature_name(expression->feature.feature), file);
		if (expression->feature.has_value)
			fprintf(file, " %" PRIu32, expression->feature.value);
		break;
	case EXPRESSION_LENGTH:
		format_length(file, expression->range.low, expression->range.high);
		break;
	case EXPRESSION_TIME:
		fputs(expression->range.high == PACKET_MAX_TIME ? "after " : "before ", file);
		packet_render_time(file, expression->range.high == PACKET_MAX_TIME
						 ? expression->range.low
						 : expression->range.high + 1);
		break;
	case EXPRESSION_FRAGMENT:
		fputs("fragment", file);
		break;
	case EXPRESSION_MULTICAST:
		fprintf(file, "%smulticast", family_words[expression->family]);
		break;
	case EXPRESSION_ETHER_HOST:
		format_ether_host(file, expression);
		break;
	case EXPRESSION_ETHER_TYPE:
		fprintf(file, "ether proto 0x%04x", expression->ether_type);
		break;
	case EXPRESSION_NAME:
	case EXPRESSION_COMMUNITY_ID:
	case EXPRESSION_LISTED:
		flow_test_format(file, expression);
		break;
	case EXPRESSION_RELATION:
		relation_format(file, expression->relation);
		break;
	case EXPRESSION_BPF:
		fprintf(file, "bpf \"%s\"", bpf_text(expression->bpf));
		break;
	}
}

char *expression_format(const struct expression *expression)
{
	char *text = NULL;
	size_t length;
	FILE *file = open_memstream(&text, &length);

	if (!file)
		return NULL;
	format(file, expression);

	bool failed = ferror(file);

	if (!fclose(file) && !failed)
		return text;
	free(text);
	return NULL;
}
