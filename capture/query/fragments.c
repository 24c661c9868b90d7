#include "capture/query/fragments.h"

#include "capture/index/keys.h"
#include "capture/packet/datagram.h"
#include "common/macros.h"

#define FIRST_REACH_NS (250 * (int64_t)NS_PER_US)
#define REACH_GROWTH 8
/*
 * Fragments that were never captured must not make a query many times slower. Looking for them may
 * read so many chunks to begin with, and more for each chunk of matches and each look that finds
 * one.
 */
#define FIRST_ALLOWANCE 2048
#define ALLOWANCE_PER_CHUNK 3
#define ALLOWANCE_PER_FIND 64
#define MAX_GATHERED_BYTES (32U << 20)
#define REMEMBERED_PLACES 65536

/* Where a packet is in its stream. */
struct packet_place {
	uint64_t ordinal, offset;
};

struct placed_packet {
	struct packet_place place;
	struct packet packet;
};

/* The datagrams with one key that are being completed. */
struct sought_key {
	struct datagram_key key;
	int64_t first, last; /* the times of their first fragments */
	bool is_nested;	     /* it is in a fragment that was added, not in one that matched */
	bool is_settled;
};

struct gathered_part {
	struct datagram_part part;
	struct placed_packet placed; /* its data is at `bytes` among those gathered */
	size_t bytes;
	uint32_t key;
};

struct fragment_scan {
	struct query_context *query;
	const struct stream_view *stream;
	struct index_scan *chunks;
	bool has_ended;
	uint64_t allowance;

	struct chunk_reader chunk; /* at its start */
	struct array matches;	   /* the chunk's, as struct placed_packet */
	size_t next_match;

	struct table sought;
	struct array parts, bytes;
	struct array waiting;  /* added packets with data of their own, the next one last */
	struct table added[2]; /* the places of those added lately, and of those before them */
	void *given;	       /* the data of the added packet that the caller has */
};

static int compare_places(struct packet_place one, struct packet_place other)
{
	if (one.ordinal != other.ordinal)
		return one.ordinal < other.ordinal ? -1 : 1;
	return (one.offset > other.offset) - (one.offset < other.offset);
}

static int by_key_and_place(const void *one, const void *other)
{
	const struct gathered_part *first = one, *second = other;

	if (first->key != second->key)
		return first->key < second->key ? -1 : 1;
	return compare_places(first->placed.place, second->placed.place);
}

static int latest_first(const void *one, const void *other)
{
	return compare_places(((const struct placed_packet *)other)->place,
			      ((const struct placed_packet *)one)->place);
}

static uint64_t hash_of(const void *key, size_t size)
{
	return XXH3_64bits_withSeed(key, size, table_secret());
}

static struct sought_key *sought_at(const struct fragment_scan *scan, uint32_t number)
{
	return (struct sought_key *)scan->sought.rows + number;
}

/* Notes the datagrams that this packet is the first fragment of. */
static int seek_rest(struct fragment_scan *scan, const struct packet *packet,
		     const struct packet_fields *fields, bool is_nested)
{
	for (unsigned int i = 0; i < fields->layer_count; i++) {
		const struct packet_layer *layer = &fields->layers[i];
		uint32_t known = scan->sought.count;
		struct datagram_part part;
		struct datagram_key key;
		struct sought_key *row;

		if ((layer->flags & (LAYER_FRAGMENT | LAYER_LATER_FRAGMENT)) != LAYER_FRAGMENT ||
		    !datagram_part_of(packet, layer, &key, &part))
			continue;
		if (table_reserve(&scan->sought, 1, sizeof(*row)))
			return -ENOMEM;
		row = table_row(&scan->sought, hash_of(&key, sizeof(key)), &key, sizeof(key),
				sizeof(*row));
		if (scan->sought.count > known)
			*row = (struct sought_key){ key, packet->time, packet->time, is_nested,
						    false };
		row->first = MIN(row->first, packet->time);
		row->last = MAX(row->last, packet->time);
	}
	return 0;
}

/* Copies the chunk's fragments that have a key which is still sought. */
static int gather(struct fragment_scan *scan, struct chunk_reader chunk)
{
	const uint8_t *start = chunk.next;
	struct packet_fields fields;
	struct packet packet;

	while (chunk_next(&chunk, &packet) > 0) {
		packet_decode(&packet, &fields);
		for (unsigned int i = 0; i < fields.layer_count; i++) {
			struct gathered_part found = {
				.placed = { { chunk.header.ordinal, packet.data - start }, packet },
				.bytes = scan->bytes.size,
			};
			const struct sought_key *row = NULL;
			struct datagram_key key;

			if (datagram_part_of(&packet, &fields.layers[i], &key, &found.part))
				row = table_find(&scan->sought, hash_of(&key, sizeof(key)), &key,
						 sizeof(key));
			if (!row || row->is_settled)
				continue;
			found.key = row - sought_at(scan, 0);
			if (!array_append(&scan->bytes, packet.data, packet.captured_length) ||
			    !array_append(&scan->parts, &found, sizeof(found)))
				return -ENOMEM;
		}
	}
	return 0;
}

static bool was_added(const struct fragment_scan *scan, struct packet_place place)
{
	uint64_t hash = hash_of(&place, sizeof(place));

	return table_find(&scan->added[0], hash, &place, sizeof(place)) ||
	       table_find(&scan->added[1], hash, &place, sizeof(place));
}

static bool matches_alone(const struct query_context *query, const struct packet *packet,
			  struct packet_fields *fields)
{
	packet_decode(packet, fields);
	return query_overlaps(query, packet->time, packet->time) &&
	       expression_matches(query->expression, packet, fields);
}

static int add(struct fragment_scan *scan, struct placed_packet placed)
{
	const struct packet *packet = &placed.packet;
	struct query_context *query = scan->query;
	struct packet_fields fields;

	if (matches_alone(query, packet, &fields) || was_added(scan, placed.place) ||
	    !query_overlaps(query, packet->time, packet->time) ||
	    !expression_bpf_accepts(query->expression, packet))
		return 0;
	if (seek_rest(scan, packet, &fields, true) ||
	    table_reserve(&scan->added[0], 1, sizeof(placed.place)))
		return -ENOMEM;
	table_row(&scan->added[0], hash_of(&placed.place, sizeof(placed.place)), &placed.place,
		  sizeof(placed.place), sizeof(placed.place));

	void *copy = malloc(packet->captured_length);
	struct placed_packet *waiting = copy ? array_extend(&scan->waiting, sizeof(placed)) : NULL;

	if (!waiting) {
		free(copy);
		return -ENOMEM;
	}
	*waiting = placed;
	waiting->packet.data = memcpy(copy, packet->data, packet->captured_length);
	return 0;
}

static bool is_wanted(const struct fragment_scan *scan, const struct gathered_part *parts,
		      size_t count)
{
	for (const struct gathered_part *found = parts; found < parts + count; found++) {
		const struct placed_packet *placed = &found->placed;
		struct packet_fields fields;

		if (found->part.start)
			continue;
		if ((placed->place.ordinal == scan->chunk.header.ordinal &&
		     matches_alone(scan->query, &placed->packet, &fields)) ||
		    (sought_at(scan, found->key)->is_nested && was_added(scan, placed->place)))
			return true;
	}
	return false;
}

static int add_parts_of_key(struct fragment_scan *scan, const struct gathered_part *parts,
			    size_t count)
{
	bool has_wanted = false, all_whole = true;
	uint32_t key = parts->key;
	int result = 0;

	for (size_t size; count && !result; parts += size, count -= size) {
		bool is_whole;

		size = datagram_extent(&parts->part, count, sizeof(*parts), &is_whole);
		if (!is_wanted(scan, parts, size))
			continue;
		has_wanted = true;
		all_whole &= is_whole;
		for (size_t i = 0; i < size && !result; i++)
			result = add(scan, parts[i].placed);
	}
	sought_at(scan, key)->is_settled = has_wanted && all_whole;
	return result;
}

static int add_gathered(struct fragment_scan *scan)
{
	struct gathered_part *parts = scan->parts.data;
	size_t count = ARRAY_COUNT(&scan->parts, *parts);
	int result = 0;

	for (size_t i = 0; i < count; i++)
		parts[i].placed.packet.data = (uint8_t *)scan->bytes.data + parts[i].bytes;
	if (count)
		qsort(parts, count, sizeof(*parts), by_key_and_place);
	for (size_t start = 0, end = 0; start < count && !result; start = end) {
		while (end < count && parts[end].key == parts[start].key)
			end++;
		result = add_parts_of_key(scan, parts + start, end - start);
	}
	scan->parts.size = scan->bytes.size = 0;
	return result;
}

/* Makes the scope that of the packets between the hosts which are still sought, if any are. */
static int describe_sought(const struct fragment_scan *scan, int64_t reach,
			   struct query_scope *scope)
{
	const struct datagram_key *previous = NULL;

	*scope = (struct query_scope){ .first = PACKET_MAX_TIME };
	for (uint32_t i = 0; i < scan->sought.count; i++) {
		const struct sought_key *row = sought_at(scan, i);

		if (row->is_settled)
			continue;
		if ((!previous || !address_equal(&previous->source, &row->key.source) ||
		     !address_equal(&previous->destination, &row->key.destination)) &&
		    expression_add_pair(&scope->expression, &row->key.source,
					&row->key.destination))
			return -ENOMEM;
		previous = &row->key;
		scope->first = MIN(scope->first, row->first - reach);
		scope->last = MAX(scope->last, MIN(row->last, PACKET_MAX_TIME - reach) + reach);
	}
	scope->first = MAX(scope->first, scan->query->first);
	scope->last = MIN(scope->last, scan->query->last);
	return scope->expression ? plan_create(scope->expression, &scope->plan) : 0;
}

/* Returns 1 if it had to stop early. The gaps that it meets are the query's own to report. */
static int gather_in_scope(struct fragment_scan *scan, struct query_scope *scope,
			   struct error *error)
{
	struct query_context *query = scan->query;
	struct array gaps = query->gaps;
	bool incomplete = query->incomplete;
	struct chunk_reader chunk;

	query->gaps = (struct array){ 0 };
	query->incomplete = false;
	query_swap_scope(query, scope);

	struct index_scan *chunks = index_scan_create(query, scan->stream, NULL);
	int result = chunks ? 0 : -ENOMEM;

	while (!result && (result = index_scan_next(chunks, &chunk, error)) > 0 &&
	       scan->allowance && scan->bytes.size < MAX_GATHERED_BYTES) {
		scan->allowance--;
		result = gather(scan, chunk);
	}
	index_scan_destroy(chunks);
	query_swap_scope(query, scope);
	query->may_lack_fragments |= result > 0 || query->incomplete;
	array_free(&query->gaps);
	query->gaps = gaps;
	query->incomplete = incomplete;
	return result;
}

/* Returns 1 if there is no use in looking further. */
static int look_around(struct fragment_scan *scan, int64_t reach, struct error *error)
{
	size_t waiting = scan->waiting.size;
	struct query_scope scope;
	int result = describe_sought(scan, reach, &scope);

	if (!result)
		result = scope.expression ? gather_in_scope(scan, &scope, error) : 1;
	plan_destroy(scope.plan);
	expression_free(scope.expression);
	if (result >= 0)
		result = add_gathered(scan) ?: result;
	if (scan->waiting.size > waiting)
		scan->allowance += ALLOWANCE_PER_FIND;
	return result;
}

static int complete_datagrams(struct fragment_scan *scan, struct error *error)
{
	int result = gather(scan, scan->chunk) ?: add_gathered(scan);

	for (int64_t reach = FIRST_REACH_NS; !result; reach *= REACH_GROWTH) {
		uint32_t known = scan->sought.count;

		reach = MIN(reach, DATAGRAM_LIFE_NS);
		result = look_around(scan, reach, error);
		if (reach == DATAGRAM_LIFE_NS && scan->sought.count == known)
			break;
	}
	table_clear(&scan->sought);
	if (scan->waiting.size)
		qsort(scan->waiting.data, ARRAY_COUNT(&scan->waiting, struct placed_packet),
		      sizeof(struct placed_packet), latest_first);
	if (scan->added[0].count >= REMEMBERED_PLACES) {
		table_free(&scan->added[1]);
		scan->added[1] = scan->added[0];
		scan->added[0] = (struct table){ 0 };
	}
	return MIN(result, 0);
}

static int take_chunk(struct fragment_scan *scan, struct error *error)
{
	int result = index_scan_next(scan->chunks, &scan->chunk, error);
	struct chunk_reader chunk = scan->chunk;
	struct placed_packet match = { .place.ordinal = chunk.header.ordinal };
	struct packet_fields fields;

	scan->matches.size = scan->next_match = 0;
	scan->has_ended = !result;
	if (result <= 0)
		return result;
	scan->allowance += ALLOWANCE_PER_CHUNK;
	while (query_next_match(scan->query, scan->stream, &chunk, &match.packet, &fields)) {
		match.place.offset = match.packet.data - scan->chunk.next;
		if (!array_append(&scan->matches, &match, sizeof(match)) ||
		    seek_rest(scan, &match.packet, &fields, false))
			return -ENOMEM;
	}
	return scan->sought.count ? complete_datagrams(scan, error) : 0;
}

static const struct placed_packet *next_match(const struct fragment_scan *scan)
{
	const struct placed_packet *matches = scan->matches.data;

	return scan->next_match < ARRAY_COUNT(&scan->matches, *matches) ? &matches[scan->next_match]
									: NULL;
}

int fragment_scan_next(struct fragment_scan *scan, struct packet *packet, struct error *error)
{
	while (!next_match(scan) && !scan->has_ended) {
		int result = take_chunk(scan, error);

		if (result)
			return result == -ENOMEM ? no_memory(error) : result;
	}

	const struct placed_packet *match = next_match(scan);
	const struct placed_packet *waiting = scan->waiting.data;
	size_t count = ARRAY_COUNT(&scan->waiting, *waiting);

	if (count && (!match || compare_places(waiting[count - 1].place, match->place) < 0)) {
		*packet = waiting[count - 1].packet;
		scan->waiting.size -= sizeof(*waiting);
		scan->query->added_fragments++;
		free(scan->given);
		scan->given = (void *)packet->data;
		return 1;
	}
	if (!match)
		return 0;
	*packet = match->packet;
	scan->next_match++;
	return 1;
}

struct fragment_scan *fragment_scan_create(struct query_context *query,
					   const struct stream_view *stream,
					   struct index_scan *chunks)
{
	struct fragment_scan *scan = malloc(sizeof(*scan));

	if (scan)
		*scan = (struct fragment_scan){ .query = query,
						.stream = stream,
						.chunks = chunks,
						.allowance = FIRST_ALLOWANCE };
	return scan;
}

int fragment_scan_visit(struct query_context *query, const struct stream_view *stream,
			const struct packet_visitor *visitor, struct error *error)
{
	if (query->expression->kind == EXPRESSION_ALL)
		return index_scan_visit(query, stream, visitor, error);

	struct index_scan *chunks = index_scan_create(query, stream, &visitor->pushdown);
	struct fragment_scan *scan = chunks ? fragment_scan_create(query, stream, chunks) : NULL;
	int result = scan ? 0 : no_memory(error);
	struct packet_fields decoded;
	struct packet_fields *fields = visitor->needs_fields ? &decoded : NULL;
	struct packet packet;

	while (!result && (result = fragment_scan_next(scan, &packet, error)) > 0) {
		if (fields)
			packet_decode(&packet, fields);
		result = visitor->visit(visitor->pushdown.context, stream, &packet, fields)
				 ? no_memory(error)
				 : 0;
	}
	fragment_scan_destroy(scan);
	index_scan_destroy(chunks);
	return result;
}

void fragment_scan_destroy(struct fragment_scan *scan)
{
	if (!scan)
		return;
	for (size_t i = 0; i < ARRAY_COUNT(&scan->waiting, struct placed_packet); i++)
		free((void *)((struct placed_packet *)scan->waiting.data)[i].packet.data);
	array_free(&scan->waiting);
	array_free(&scan->matches);
	array_free(&scan->parts);
	array_free(&scan->bytes);
	table_free(&scan->sought);
	table_free(&scan->added[0]);
	table_free(&scan->added[1]);
	free(scan->given);
	free(scan);
}
