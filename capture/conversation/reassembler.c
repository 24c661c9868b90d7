#include "capture/conversation/reassembler.h"

#include <netinet/in.h>
#include <stdlib.h>

#include "capture/conversation/defragmenter.h"
#include "capture/conversation/tcp.h"
#include "common/bytes.h"
#include "common/macros.h"

struct reassembler {
	struct flow_identity flow;
	struct flow_tuple tuple; /* once a packet has had the flow's ID, to save hashing */
	bool has_tuple;
	struct piece_reader reader;
	struct defragmenter *defragmenter;
	struct tcp_connection *connection;
	uint64_t offsets[2]; /* of datagrams */
};

/* The data that lies from `start` to `end` in the packet as it was sent. */
struct extent {
	const uint8_t *bytes;
	uint32_t captured, length;
};

static struct extent extent_of(const struct packet *packet, uint32_t start, uint32_t end)
{
	uint32_t captured_start = MIN(start, packet->captured_length);

	end = MAX(start, end);
	return (struct extent){ packet->data + captured_start,
				MIN(end, packet->captured_length) - captured_start, end - start };
}

static int add_segment(struct reassembler *reassembler, const struct packet *packet,
		       const struct packet_layer *layer, unsigned int sender)
{
	const uint8_t *header = packet->data + layer->transport_offset;

	if (!(layer->flags & LAYER_HAS_TCP_FLAGS) || header[12] >> 4 < 5)
		return 0;

	struct extent data = extent_of(packet, layer->transport_offset + (header[12] >> 4) * 4,
				       datagram_end(packet, layer));

	return tcp_connection_add(reassembler->connection,
				  &(struct tcp_segment){ data.bytes, data.captured, data.length,
							 load_be32(header + 4),
							 load_be32(header + 8), layer->tcp_flags,
							 sender, packet->time });
}

static struct extent datagram_data(const struct packet *packet, const struct packet_layer *layer)
{
	uint32_t start = layer->transport_offset, end = datagram_end(packet, layer);

	if (layer->protocol == IPPROTO_UDP && start + 6 <= packet->captured_length) {
		uint32_t stated = load_be16(packet->data + start + 4);
		struct extent data =
			extent_of(packet, start + 8, stated ? MIN(start + stated, end) : end);

		/* Only UDP's own length tells of a last fragment that never came. */
		data.length = MAX(data.length, MAX(stated, 8) - 8);
		return data;
	}
	if (layer->protocol == IPPROTO_SCTP)
		start += 12;
	else if (layer->protocol == IPPROTO_UDP || layer->protocol == IPPROTO_UDPLITE ||
		 layer->flags & LAYER_HAS_ICMP_TYPE)
		start += 8;
	return extent_of(packet, start, end);
}

static int give(struct reassembler *reassembler, struct piece piece)
{
	piece.offset = reassembler->offsets[piece.sender];
	reassembler->offsets[piece.sender] += piece.length;
	return piece.length ? reassembler->reader.take(reassembler->reader.context, &piece) : 0;
}

static int add_datagram(struct reassembler *reassembler, const struct packet *packet,
			const struct packet_layer *layer, unsigned int sender)
{
	struct extent data = datagram_data(packet, layer);
	struct piece hole = { NULL, data.length - data.captured, 0, packet->time, sender };
	int result = give(reassembler,
			  (struct piece){ data.bytes, data.captured, 0, packet->time, sender });

	return result ? result : give(reassembler, hole);
}

static bool is_of_flow(struct reassembler *reassembler, const struct packet_layer *layer)
{
	struct flow_tuple tuple;

	flow_tuple_of(layer, &tuple);
	if (reassembler->has_tuple)
		return !memcmp(&tuple, &reassembler->tuple, sizeof(tuple));

	struct community_id id = community_id_of(&tuple);

	reassembler->tuple = tuple;
	reassembler->has_tuple = !memcmp(&id, &reassembler->flow.id, sizeof(id));
	return reassembler->has_tuple;
}

static int take_whole(void *context, const struct packet *packet,
		      const struct packet_fields *fields)
{
	struct reassembler *reassembler = context;
	const struct flow_identity *flow = &reassembler->flow;
	const struct packet_layer *layer = packet_flow_layer(fields);

	if (!layer || !layer->transport_offset || packet->time < flow->first ||
	    packet->time > flow->last || !is_of_flow(reassembler, layer))
		return 0;

	unsigned int sender = !address_equal(&layer->source, &flow->source) ||
			      layer->source_port != flow->source_port;

	return (layer->protocol == IPPROTO_TCP ? add_segment : add_datagram)(reassembler, packet,
									     layer, sender);
}

struct reassembler *reassembler_create(const struct flow_identity *flow,
				       const struct piece_reader *reader, size_t window)
{
	struct reassembler *reassembler = calloc(1, sizeof(*reassembler));

	if (!reassembler)
		return NULL;
	reassembler->flow = *flow;
	reassembler->reader = *reader;
	reassembler->defragmenter = defragmenter_create(take_whole, reassembler);
	reassembler->connection = tcp_connection_create(reader, window);
	if (reassembler->defragmenter && reassembler->connection)
		return reassembler;
	reassembler_destroy(reassembler);
	return NULL;
}

void reassembler_destroy(struct reassembler *reassembler)
{
	if (!reassembler)
		return;
	defragmenter_destroy(reassembler->defragmenter);
	tcp_connection_destroy(reassembler->connection);
	free(reassembler);
}

int reassembler_add(struct reassembler *reassembler, const struct packet *packet)
{
	return defragmenter_add(reassembler->defragmenter, packet);
}

int reassembler_finish(struct reassembler *reassembler)
{
	int result = defragmenter_finish(reassembler->defragmenter);

	return result ? result : tcp_connection_finish(reassembler->connection);
}
