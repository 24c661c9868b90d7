#include "capture/index/key_lists.h"

#include "capture/index/keys.h"
#include "capture/index/ranges.h"
#include "common/macros.h"

/* Flows are taken in groups, so that a table grows with its keys and not with the flows. */
#define GROUP 64U

static inline struct key_row *note_value(struct table *table, uint64_t hash, struct address value,
					 struct member_set chunks)
{
	struct key_row *row = table_row(table, hash, &value, sizeof(value), sizeof(*row));

	row->chunks = members_or(row->chunks, chunks);
	return row;
}

static void note_hash(struct table *table, uint64_t secret, uint64_t hash, struct member_set chunks)
{
	note_value(table, table_mix(secret, hash), (struct address){ .words = { hash } }, chunks)
		->hash = hash;
}

static void note_ends(struct key_lists *lists, const struct flow *flows, uint32_t count,
		      uint64_t secret)
{
	struct table *hosts = &lists->tables[KEY_HOST];
	struct table *ports = &lists->tables[KEY_PORT];
	uint64_t host_hashes[GROUP][2];
	uint64_t port_hashes[GROUP][2];

	for (uint32_t i = 0; i < count; i++) {
		__builtin_prefetch(&flows[i + GROUP]);
		for (int end = 0; end < 2; end++) {
			const struct address *host = &flows[i].ends[end];

			host_hashes[i][end] = table_hash(secret, host->words[0], host->words[1]);
			port_hashes[i][end] = table_mix(secret, flows[i].ports[end]);
			table_prefetch(hosts, host_hashes[i][end]);
			table_prefetch(ports, port_hashes[i][end]);
		}
	}
	for (uint32_t i = 0; i < 2 * count; i++) {
		table_prefetch_row(ports, port_hashes[i / 2][i % 2], sizeof(struct key_row));
		__builtin_prefetch((struct key_row *)hosts->rows + hosts->count + i, 1);
	}
	for (uint32_t i = 0; i < count; i++) {
		const struct flow *flow = &flows[i];
		int host_count = address_equal(&flow->ends[0], &flow->ends[1]) ? 1 : 2;
		int port_count = flow->ports[0] == flow->ports[1] ? 1 : 2;

		for (int end = 0; end < host_count; end++)
			note_value(hosts, host_hashes[i][end], flow->ends[end], flow->chunks)
				->amount += flow->amount;
		for (int end = 0; end < port_count && (flow->flags & FLOW_HAS_PORTS); end++)
			note_value(ports, port_hashes[i][end],
				   (struct address){ .words = { flow->ports[end] } }, flow->chunks)
				->amount += flow->amount;
		if (!(flow->flags & FLOW_ARP))
			ranges_add_protocols(&lists->ranges, flow->protocol, 0);
	}
}

static void publish(struct key_lists *lists, enum key_kind kind, const struct table *table)
{
	lists->of[kind].rows = table->rows;
	lists->of[kind].count = table->count;
}

int key_lists_start(struct key_lists *lists, const struct draft *draft)
{
	struct table *hosts = &lists->tables[KEY_HOST];
	struct table *ports = &lists->tables[KEY_PORT];
	const struct flow *flows = draft->flows.rows;
	struct key_row *rows;

	for (int kind = 0; kind < KEY_KINDS; kind++) {
		table_clear(&lists->tables[kind]);
		lists->of[kind].count = 0;
	}
	lists->ranges = draft->ranges;
	for (uint32_t done = 0; done < draft->flows.count; done += GROUP) {
		if (table_reserve(hosts, 2 * GROUP, sizeof(*rows)) ||
		    table_reserve(ports, 2 * GROUP, sizeof(*rows)))
			return -ENOMEM;
		note_ends(lists, flows + done, MIN(GROUP, draft->flows.count - done),
			  draft->secret);
	}
	rows = hosts->rows;
	for (uint32_t i = 0; i < hosts->count; i++) {
		rows[i].hash = key_hash_host(&rows[i].value);
		ranges_add_address(&lists->ranges, &rows[i].value);
	}
	rows = ports->rows;
	for (uint32_t i = 0; i < ports->count; i++) {
		rows[i].hash = key_hash_port(rows[i].value.words[0]);
		ranges_add_port(&lists->ranges, rows[i].value.words[0]);
	}
	publish(lists, KEY_HOST, hosts);
	publish(lists, KEY_PORT, ports);
	publish(lists, KEY_TAG, &draft->tags);
	publish(lists, KEY_NAME, &draft->names);
	return 0;
}

static int list_nets(struct key_lists *lists, uint64_t secret)
{
	struct table *nets = &lists->tables[KEY_NET];

	for (uint32_t i = 0; i < lists->of[KEY_HOST].count; i++) {
		const struct key_row *host = &lists->of[KEY_HOST].rows[i];

		if (table_reserve(nets, 2, sizeof(*host)))
			return -ENOMEM;
		for (int longer = 0; longer < 2; longer++)
			note_hash(
				nets, secret,
				key_hash_net(&host->value, key_prefix_length(&host->value, longer)),
				host->chunks);
	}
	publish(lists, KEY_NET, nets);
	return 0;
}

static unsigned int pairings(const struct flow *flow, enum key_kind kind, uint64_t hashes[4])
{
	const uint64_t hosts[2] = { key_hash_host(&flow->ends[0]), key_hash_host(&flow->ends[1]) };

	if (flow->flags & FLOW_LAYERED) {
		hashes[0] = key_hash_layered(kind, hosts[0]);
		hashes[1] = key_hash_layered(kind, hosts[1]);
		return 2;
	}
	if (kind == KEY_HOST_HOST) {
		hashes[0] = key_hash_host_host(hosts[0], hosts[1]);
		return 1;
	}
	if (!(flow->flags & FLOW_HAS_PORTS))
		return 0;
	for (int i = 0; i < 4; i++)
		hashes[i] = key_hash_host_port(hosts[i / 2], flow->ports[i % 2]);
	return 4;
}

static int list_composites(struct key_lists *lists, const struct draft *draft, enum key_kind kind)
{
	struct table *table = &lists->tables[kind];
	const struct flow *flows = draft->flows.rows;

	for (uint32_t i = 0; i < draft->flows.count; i++) {
		uint64_t hashes[4];
		unsigned int count = pairings(&flows[i], kind, hashes);

		if (table_reserve(table, count, sizeof(struct key_row)))
			return -ENOMEM;
		while (count--)
			note_hash(table, draft->secret, hashes[count], flows[i].chunks);
	}
	publish(lists, kind, table);
	return 0;
}

static void tuple_of_flow(const struct flow *flow, struct flow_tuple *tuple)
{
	const struct packet_layer layer = { .source = flow->ends[0],
					    .destination = flow->ends[1],
					    .source_port = flow->ports[0],
					    .destination_port = flow->ports[1],
					    .protocol = flow->protocol,
					    .flags = flow->flags & FLOW_HAS_PORTS ? LAYER_HAS_PORTS
										  : 0 };

	flow_tuple_of(&layer, tuple);
}

/* Takes COMMUNITY_ID_BATCH flows at most, and returns how many keys they have. */
static uint32_t list_some_flows(const struct flow *flows, uint32_t count, struct key_row *keys)
{
	struct flow_tuple tuples[COMMUNITY_ID_BATCH];
	struct community_id ids[COMMUNITY_ID_BATCH];
	uint32_t listed = 0;

	for (uint32_t i = 0; i < count; i++) {
		if (flows[i].flags & FLOW_ARP)
			continue;
		tuple_of_flow(&flows[i], &tuples[listed]);
		keys[listed++] = (struct key_row){ .chunks = flows[i].chunks };
	}
	if (listed)
		community_ids_of(tuples, listed, ids);
	for (uint32_t i = 0; i < listed; i++)
		keys[i].hash = key_hash_flow(ids[i]);
	return listed;
}

/* The draft's flows are distinct already, or as good as. */
static int list_flows(struct key_lists *lists, const struct draft *draft)
{
	const struct icmp_flow *icmp_flows = draft->icmp_flows.rows;
	const struct flow *flows = draft->flows.rows;
	struct key_row *keys = array_reserve(
		&lists->flow_keys, (draft->flows.count + draft->icmp_flows.count) * sizeof(*keys));
	uint32_t count = 0;

	if (!keys)
		return -ENOMEM;
	for (uint32_t i = 0; i < draft->flows.count; i += COMMUNITY_ID_BATCH)
		count += list_some_flows(flows + i, MIN(COMMUNITY_ID_BATCH, draft->flows.count - i),
					 keys + count);
	for (uint32_t i = 0; i < draft->icmp_flows.count; i++)
		keys[count++] = (struct key_row){ .hash = key_hash_flow(
							  community_id_of(&icmp_flows[i].tuple)),
						  .chunks = icmp_flows[i].chunks };
	lists->of[KEY_FLOW].rows = keys;
	lists->of[KEY_FLOW].count = count;
	return 0;
}

int key_lists_add(struct key_lists *lists, const struct draft *draft, uint32_t kinds)
{
	int result = kinds >> KEY_NET & 1 ? list_nets(lists, draft->secret) : 0;

	if (!result && kinds >> KEY_HOST_HOST & 1)
		result = list_composites(lists, draft, KEY_HOST_HOST);
	if (!result && kinds >> KEY_HOST_PORT & 1)
		result = list_composites(lists, draft, KEY_HOST_PORT);
	if (!result && kinds >> KEY_FLOW & 1)
		result = list_flows(lists, draft);
	return result;
}

void key_lists_free(struct key_lists *lists)
{
	for (int kind = 0; kind < KEY_KINDS; kind++)
		table_free(&lists->tables[kind]);
	array_free(&lists->flow_keys);
}
