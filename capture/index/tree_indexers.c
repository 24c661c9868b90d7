/* The levels of the standard tree, and where a packet belongs in them. */
#include "capture/index/tree.h"

static uint32_t stream_key(const struct tree_path *path)
{
	return path->stream;
}

static uint32_t record_type_key(const struct tree_path *path)
{
	return path->features;
}

static uint32_t protocol_key(const struct tree_path *path)
{
	return (uint32_t)path->protocol << 8 | path->flags;
}

static uint32_t service_key(const struct tree_path *path)
{
	return path->service;
}

static uint32_t minute_key(const struct tree_path *path)
{
	return path->minute;
}

static const struct tree_indexer by_minute = { PART_MINUTE, minute_key, NULL };
static const struct tree_indexer by_service = { PART_SERVICE, service_key, &by_minute };
static const struct tree_indexer by_protocol = { PART_PROTOCOL, protocol_key, &by_service };
static const struct tree_indexer by_record_type = { PART_RECORD_TYPE, record_type_key,
						    &by_protocol };
const struct tree_indexer tree_standard_indexer = { PART_STREAM, stream_key, &by_record_type };

/* A short fixed list, so that a port scan cannot grow the tree. */
#define SERVICES(X)                                                                               \
	X(21, "ftp")                                                                              \
	X(22, "ssh")                                                                              \
	X(23, "telnet") X(25, "smtp") X(53, "dns") X(67, "dhcp") X(80, "http") X(88, "kerberos")  \
		X(110, "pop3") X(123, "ntp") X(137, "netbios") X(143, "imap") X(161, "snmp") X(   \
			179, "bgp") X(389, "ldap") X(443, "https") X(445, "smb") X(500, "ike")    \
			X(514, "syslog") X(587, "submission") X(993, "imaps") X(1194, "openvpn")  \
				X(1433, "mssql") X(2049, "nfs") X(3260, "iscsi") X(3306, "mysql") \
					X(3389, "rdp") X(5060, "sip") X(5353, "mdns")             \
						X(5432, "postgresql") X(6379, "redis")            \
							X(6667, "irc") X(8080, "http-alt")

const char *tree_service_name(uint16_t port)
{
#define NAME_CASE(number, name) \
	case number:            \
		return name;
	switch (port) {
		SERVICES(NAME_CASE)
	default:
		return NULL;
	}
}

static uint16_t service_of(const struct packet_layer *layer)
{
	bool source_lower = layer->source_port < layer->destination_port;
	uint16_t lower = source_lower ? layer->source_port : layer->destination_port;
	uint16_t higher = source_lower ? layer->destination_port : layer->source_port;

	if (tree_service_name(lower))
		return lower;
	return tree_service_name(higher) ? higher : 0;
}

void tree_path_classify(struct tree_path *path, const struct packet_fields *fields)
{
	const struct packet_layer *main_layer = packet_main_layer(fields);
	bool is_ip = main_layer && main_layer->family != FAMILY_ARP;

	path->features = fields->features;
	path->protocol = is_ip ? main_layer->protocol : 0;
	path->service = is_ip ? service_of(main_layer) : 0;
	path->flags = is_ip ? PATH_HAS_LAYER : 0;
	for (unsigned int i = 0; i < fields->layer_count; i++) {
		const struct packet_layer *layer = &fields->layers[i];

		if (layer->family != FAMILY_ARP &&
		    (!is_ip || layer->protocol != path->protocol || layer->extensions))
			path->flags |= PATH_MIXED;
	}
}
