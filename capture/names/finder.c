#include "capture/names/finder.h"

#include <stdlib.h>

#include "capture/names/partial.h"
#include "capture/names/quic.h"
#include "capture/names/strays.h"
#include "common/macros.h"

#define SCTP_DATA_HEADER_SIZE 16
#define IPV6_HEADER_SIZE 40
#define MAX_STRAYS_TRIED 64

struct name_finder {
	struct partial_set partials;
	struct strays strays;
	uint8_t datagram[IPV6_HEADER_SIZE + PARTIAL_MAX_SIZE];
};

/* One packet on its way through the parsers. */
struct inspection {
	struct name_finder *finder;
	const struct name_watcher *watcher;
	const struct packet *packet;
	const struct packet_layer *layer;
	const struct flow_tuple *fragments;
	uint64_t since;
};

struct name_finder *name_finder_create(void)
{
	return calloc(1, sizeof(struct name_finder));
}

void name_finder_destroy(struct name_finder *finder)
{
	if (finder)
		partial_set_clear(&finder->partials);
	free(finder);
}

static void report_name(void *context, const char *name, size_t length)
{
	const struct inspection *inspection = context;
	struct flow_tuple tuple;

	flow_tuple_of(inspection->layer, &tuple);
	inspection->watcher->see(inspection->watcher->context,
				 &(struct name_sighting){ name, length, &tuple,
							  inspection->fragments,
							  inspection->since });
}

#define SINK(inspection) (&(struct name_sink){ report_name, inspection })

static uint64_t mix(uint64_t sum, uint64_t word)
{
	sum = (sum ^ word) * 0x9e3779b97f4a7c15ULL;
	return sum ^ sum >> 32;
}

/* Of one direction between two hosts. It is the same in every process, as are its evictions. */
static inline uint64_t key_of(const struct packet_layer *layer, uint64_t rest)
{
	const uint64_t *source = layer->source.words;
	const uint64_t *destination = layer->destination.words;

	return mix(mix(mix(source[0], destination[0] * 3), source[1]) +
			   mix(mix(rest, 0), destination[1]),
		   rest);
}

static inline uint64_t key_of_flow(const struct packet_layer *layer)
{
	return key_of(layer, (uint64_t)layer->protocol << 32 | (uint64_t)layer->source_port << 16 |
				     layer->destination_port);
}

static stream_parser *parser_by_first_byte(uint8_t byte)
{
	if (may_start_tls(byte))
		return parse_tls;
	return may_start_http(byte) ? parse_http : NULL;
}

static void note_origin(struct partial *partial, const struct inspection *inspection)
{
	partial->since = MIN(partial->since, inspection->since);
	partial->time = inspection->packet->time;
	if (inspection->fragments)
		partial->fragments = *inspection->fragments;
}

static const struct flow_tuple *fragments_of(const struct partial *partial)
{
	return partial->fragments.protocol ? &partial->fragments : NULL;
}

/* Reads what has come of a message. Returns whether it was one. */
static __attribute__((noinline)) bool parse_partial(const struct inspection *inspection,
						    struct partial *partial)
{
	struct inspection whole = *inspection;
	size_t used;

	whole.since = partial->since;
	whole.fragments = fragments_of(partial);

	enum parse_outcome outcome =
		partial->parse(partial->bytes, partial_length(partial), &used, SINK(&whole));

	if (outcome == PARSE_SHORT && partial_length(partial) - used < PARTIAL_MAX_SIZE)
		partial_consume(partial, used);
	else
		partial_close(&inspection->finder->partials, partial);
	return outcome != PARSE_FOREIGN;
}

static struct partial *open_partial(const struct inspection *inspection, uint64_t key,
				    stream_parser *parse, uint32_t start)
{
	struct partial *partial =
		partial_open(&inspection->finder->partials, key, inspection->packet->time);

	if (partial) {
		flow_tuple_of(inspection->layer, &partial->tuple);
		partial->parse = parse;
		partial->start = start;
		partial->since = UINT64_MAX;
		note_origin(partial, inspection);
	}
	return partial;
}

/* Keeps the start of a message, with whatever came of it earlier. */
static __attribute__((noinline)) void start_message(const struct inspection *inspection,
						    uint64_t key, stream_parser *parse,
						    const struct payload *piece, uint32_t used)
{
	struct name_finder *finder = inspection->finder;
	struct partial *partial = open_partial(inspection, key, parse, piece->position + used);
	const struct stray *stray = NULL;
	bool grown = false;

	if (!partial)
		return;
	partial_add(&finder->partials, partial, piece);
	for (int i = 0; i < MAX_STRAYS_TRIED && (stray = strays_find(&finder->strays, key, stray));
	     i++) {
		if (stray->position - partial->start >= PARTIAL_MAX_SIZE)
			continue;
		partial->since = MIN(partial->since, stray->place);
		grown |= partial_add(
			&finder->partials, partial,
			&(struct payload){ stray->bytes, stray->length, false, stray->position });
	}
	if (grown)
		parse_partial(inspection, partial);
}

/* Returns whether the piece belongs to a message that was waiting. */
static bool continue_message(const struct inspection *inspection, uint64_t key,
			     const struct payload *piece, bool is_start)
{
	struct partial_set *partials = &inspection->finder->partials;
	struct partial *partial =
		partials->count ? partial_find(partials, key, inspection->packet->time) : NULL;

	if (!partial || piece->position + piece->length - 1 - partial->start >=
				PARTIAL_MAX_SIZE + piece->length)
		return false;
	/* A message that lost a piece for good must not swallow the next. */
	if (is_start &&
	    (int32_t)(piece->position - partial->start) > (int32_t)partial_length(partial))
		return false;
	note_origin(partial, inspection);
	return !partial_add(partials, partial, piece) || parse_partial(inspection, partial);
}

static void ignore_name(void *context, const char *name, size_t length)
{
	(void)context, (void)name, (void)length;
}

static inline __attribute__((always_inline)) void inspect_piece(struct inspection *inspection,
								const struct payload *piece)
{
	/* A few bytes could start anything. */
	const uint32_t convincing_length = 16;
	const struct packet_layer *layer = inspection->layer;
	stream_parser *parse = parser_by_first_byte(*piece->bytes);
	enum parse_outcome outcome = PARSE_FOREIGN;
	size_t used = 0;

	if (parse)
		outcome = parse(piece->bytes, piece->length, &used, SINK(inspection));
	if (!inspection->finder)
		return;

	bool dns = outcome == PARSE_FOREIGN && uses_dns_port(layer);

	if (outcome == PARSE_FOREIGN && !dns && comes_from_server(layer))
		return;
	if (dns) {
		/* The middle of one message can pass for the start of another. */
		parse = parse_dns_stream;
		outcome = parse(piece->bytes, piece->length, &used,
				&(struct name_sink){ ignore_name, NULL });
	}

	uint64_t key = key_of_flow(layer);
	bool is_start = outcome != PARSE_FOREIGN && piece->length >= convincing_length;

	if (continue_message(inspection, key, piece, is_start))
		return;
	if (dns && outcome != PARSE_FOREIGN)
		parse(piece->bytes, piece->length, &used, SINK(inspection));
	if (piece->cut)
		return;
	if (outcome == PARSE_SHORT)
		start_message(inspection, key, parse, piece, used);
	if (!is_start)
		strays_keep(&inspection->finder->strays, key, inspection->since, piece);
}

static inline __attribute__((always_inline)) void inspect_tcp(struct inspection *inspection,
							      const struct payload *segment)
{
	uint32_t skipped = may_start_preamble(*segment->bytes)
				   ? preamble_size(segment->bytes, segment->length)
				   : 0;

	/* What looks like a preamble may also go on with a message, so both readings are tried. */
	inspect_piece(inspection, segment);
	if (skipped)
		inspect_piece(inspection,
			      &(struct payload){ segment->bytes + skipped,
						 segment->length - skipped, segment->cut,
						 segment->position + skipped });
}

static __attribute__((noinline)) void inspect_quic(const struct inspection *inspection,
						   const uint8_t *bytes, size_t length)
{
	struct partial_set *partials = &inspection->finder->partials;
	struct quic_initial initial;

	for (size_t at = 0; quic_open(&initial, bytes + at, length - at); at += initial.size) {
		uint64_t key = mix(key_of_flow(inspection->layer), initial.connection);
		struct partial *partial = partial_find(partials, key, inspection->packet->time);
		struct payload piece;
		bool grown = false;

		while (quic_next_piece(&initial, &piece)) {
			if (!partial)
				partial = open_partial(inspection, key, parse_client_hello, 0);
			if (!partial)
				return;
			note_origin(partial, inspection);
			grown |= partial_add(partials, partial, &piece);
		}
		if (grown)
			parse_partial(inspection, partial);
	}
}

/* A message that has its datagram or SCTP chunk to itself. */
static __attribute__((noinline)) void inspect_message(struct inspection *inspection,
						      const uint8_t *bytes, size_t length)
{
	stream_parser *parse = parser_by_first_byte(*bytes);
	size_t used;

	if (uses_dns_port(inspection->layer))
		parse_dns(bytes, length, SINK(inspection));
	else if (length > 1 && may_start_tls(*bytes) && bytes[1] != 3)
		parse_dtls(bytes, length, SINK(inspection));
	else if (inspection->finder && may_start_quic(bytes, length))
		inspect_quic(inspection, bytes, length);
	else if (parse)
		parse(bytes, length, &used, SINK(inspection));
}

static __attribute__((noinline)) void inspect_sctp(struct inspection *inspection,
						   const struct payload *chunks)
{
	for (size_t offset = 0; offset + SCTP_DATA_HEADER_SIZE < chunks->length;) {
		const uint8_t *chunk = chunks->bytes + offset;
		size_t size = MIN(load_be16(chunk + 2), chunks->length - offset);

		if (size < 4)
			return;
		if (!chunk[0] && size > SCTP_DATA_HEADER_SIZE)
			inspect_message(inspection, chunk + SCTP_DATA_HEADER_SIZE,
					size - SCTP_DATA_HEADER_SIZE);
		offset += (size + 3) & ~3U;
	}
}

static inline __attribute__((always_inline)) void
inspect_transport(struct inspection *inspection, const struct packet_fields *fields)
{
	const struct packet_layer *layer = packet_main_layer(fields);

	if (!layer)
		return;

	struct payload payload = payload_of(inspection->packet, layer);

	inspection->layer = layer;
	if (!payload.length)
		return;
	if (layer->protocol == IPPROTO_TCP)
		inspect_tcp(inspection, &payload);
	else if (layer->protocol == IPPROTO_SCTP)
		inspect_sctp(inspection, &payload);
	else
		inspect_message(inspection, payload.bytes, payload.length);
}

/* Gives the data an IPv6 header, in which IPv4's addresses have the form that they always have. */
static void inspect_datagram(const struct inspection *last, struct partial *partial)
{
	uint8_t *header = last->finder->datagram;
	const struct flow_tuple fragments = partial->tuple;
	struct packet packet = { .data = header,
				 .time = last->packet->time,
				 .captured_length = IPV6_HEADER_SIZE + partial->size,
				 .link_type = LINK_IPV6 };
	struct inspection whole = { last->finder, last->watcher, &packet,
				    NULL,	  &fragments,	 partial->since };
	struct packet_fields fields;

	memset(header, 0, 8);
	header[0] = 6 << 4;
	header[6] = fragments.protocol;
	memcpy(header + 8, &last->layer->source, sizeof(struct address));
	memcpy(header + 24, &last->layer->destination, sizeof(struct address));
	memcpy(header + IPV6_HEADER_SIZE, partial->bytes, partial->size);
	partial_close(&last->finder->partials, partial);
	packet_decode(&packet, &fields);
	inspect_transport(&whole, &fields);
}

static __attribute__((noinline)) void inspect_fragment(struct inspection *inspection,
						       const struct packet_layer *layer)
{
	struct partial_set *partials = &inspection->finder->partials;
	struct ip_fragment fragment;

	if (!ip_fragment_of(inspection->packet, layer, &fragment) || fragment.data.cut)
		return;

	const struct packet_layer bare = { .source = layer->source,
					   .destination = layer->destination,
					   .protocol = fragment.protocol };
	uint64_t key = key_of(layer, 1ULL << 63 | (uint64_t)fragment.protocol << 32 | fragment.id);
	struct partial *partial = partial_find(partials, key, inspection->packet->time);
	struct inspection piece = *inspection;

	piece.layer = &bare;
	if (!partial)
		partial = open_partial(&piece, key, NULL, 0);
	if (!partial)
		return;
	partial_add(partials, partial, &fragment.data);
	if (fragment.is_last)
		partial->size = fragment.data.position + fragment.data.length;
	if (partial->size && partial_length(partial) >= partial->size)
		inspect_datagram(&piece, partial);
}

void names_find(struct name_finder *finder, const struct packet *packet,
		const struct packet_fields *fields, uint64_t place,
		const struct name_watcher *watcher)
{
	struct inspection inspection = { finder, watcher, packet, NULL, NULL, place };

	inspect_transport(&inspection, fields);
	for (unsigned int i = 0; finder && i < fields->layer_count; i++) {
		if ((fields->layers[i].flags & (LAYER_FRAGMENT | LAYER_QUOTED)) == LAYER_FRAGMENT) {
			inspect_fragment(&inspection, &fields->layers[i]);
			break;
		}
	}
}

void name_finder_list_unfinished(const struct name_finder *finder,
				 const struct name_watcher *watcher)
{
	for (uint32_t slot = 0; slot < PARTIAL_SLOTS && finder->partials.count; slot++) {
		const struct partial *partial = finder->partials.slots[slot];

		if (partial && partial->parse && partial_length(partial))
			watcher->see(watcher->context,
				     &(struct name_sighting){ NULL, 0, &partial->tuple,
							      fragments_of(partial),
							      partial->since });
	}
}
