/* The levels of the standard tree, and where a packet belongs in them. */
#include "capture/index/tree.h"

#include "common/macros.h"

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
static const char *const service_names[] = {
	[21] = "ftp",	     [22] = "ssh",	    [23] = "telnet",   [25] = "smtp",
	[53] = "dns",	     [67] = "dhcp",	    [80] = "http",     [88] = "kerberos",
	[110] = "pop3",	     [123] = "ntp",	    [137] = "netbios", [143] = "imap",
	[161] = "snmp",	     [179] = "bgp",	    [389] = "ldap",    [443] = "https",
	[445] = "smb",	     [500] = "ike",	    [514] = "syslog",  [587] = "submission",
	[993] = "imaps",     [1194] = "openvpn",    [1433] = "mssql",  [2049] = "nfs",
	[3260] = "iscsi",    [3306] = "mysql",	    [3389] = "rdp",    [5060] = "sip",
	[5353] = "mdns",     [5432] = "postgresql", [6379] = "redis",  [6667] = "irc",
	[8080] = "http-alt",
};

const char *tree_service_name(uint16_t port)
{
	return port < ARRAY_LENGTH(service_names) ? service_names[port] : NULL;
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

static bool leads_fragments(const struct packet_fields *fields, unsigned int index)
{
	const unsigned int tunnels = FEATURE_ERSPAN | FEATURE_VXLAN | FEATURE_GENEVE | FEATURE_GTP;
	const struct packet_layer *layer = &fields->layers[index];

	if ((layer->flags & (LAYER_FRAGMENT | LAYER_LATER_FRAGMENT)) != LAYER_FRAGMENT)
		return false;
	return index + 1 < fields->layer_count || layer->extensions & ~EXTENSION_FRAGMENT ||
	       fields->features & tunnels ||
	       !(layer->flags & (LAYER_HAS_PORTS | LAYER_HAS_ICMP_TYPE));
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
		if (leads_fragments(fields, i))
			path->flags |= PATH_LEADS_FRAGMENTS;
	}
}
