#include "capture/conversation/tcp.h"

#include <errno.h>
#include <netinet/tcp.h>
#include <stdbool.h>

#include "capture/index/array.h"
#include "common/macros.h"

/* TCP's largest window. A number further from the last one is more likely stray than progress. */
#define MAX_STRIDE (1 << 30)
/* What the allocator and the heap add to each. */
#define HELD_OVERHEAD 32

/* Captured data. Without any, it shows that the sender had come as far as its position. */
struct held {
	struct held *next;
	int64_t position, time;
	uint64_t arrival;
	uint32_t length;
	uint32_t repeated; /* bytes at its start that another has given */
	uint8_t bytes[];
};

/* One sender. Positions are sequence numbers that do not wrap. */
struct side {
	bool is_heard;
	bool is_anchored; /* by a SYN, or by having given something; until then all waits */
	bool has_fin;
	int64_t start;	  /* the lowest position, or the one after the SYN */
	int64_t recent;	  /* what a sequence number is taken to be near */
	int64_t frontier; /* all before it is in `ready`, or has been given */
	int64_t reached;  /* the furthest that an empty segment or the peer's ACK has shown */
	int64_t reached_time;
	struct array waiting; /* a heap of those beyond the frontier */
	struct held *ready, *last_ready;
};

struct tcp_connection {
	struct piece_reader reader;
	size_t window, held_size;
	uint64_t arrivals;
	struct side sides[2];
	struct array rivals; /* a heap of those that the frontier has reached, while it advances */
	uint64_t offsets[2];
	struct piece hole; /* kept back, because the next piece may extend it */
};

typedef bool held_order(const struct held *one, const struct held *other);

static bool by_arrival(const struct held *one, const struct held *other)
{
	return one->arrival < other->arrival;
}

static bool by_position(const struct held *one, const struct held *other)
{
	return one->position != other->position ? one->position < other->position
						: by_arrival(one, other);
}

static struct held *heap_first(const struct array *heap)
{
	return heap->size ? *(struct held **)heap->data : NULL;
}

/* The room must have been reserved. */
static void heap_push(struct array *heap, struct held *held, held_order *before)
{
	size_t at = ARRAY_COUNT(heap, struct held *);
	struct held **items = heap->data;

	heap->size += sizeof(struct held *);
	for (; at && before(held, items[(at - 1) / 2]); at = (at - 1) / 2)
		items[at] = items[(at - 1) / 2];
	items[at] = held;
}

static struct held *heap_pop(struct array *heap, held_order *before)
{
	struct held **items = heap->data, *first = items[0];
	size_t count = ARRAY_COUNT(heap, struct held *) - 1;
	size_t at = 0;

	heap->size -= sizeof(struct held *);
	for (size_t child = 1; child < count; child = 2 * at + 1) {
		child += child + 1 < count && before(items[child + 1], items[child]);
		if (!before(items[child], items[count]))
			break;
		items[at] = items[child];
		at = child;
	}
	items[at] = items[count];
	return first;
}

static size_t cost_of(const struct held *held)
{
	return sizeof(*held) + held->length + HELD_OVERHEAD;
}

static void drop(struct tcp_connection *connection, struct held *held)
{
	connection->held_size -= cost_of(held);
	free(held);
}

/* Makes ready all that now follows without a hole. */
static void advance(struct tcp_connection *connection, struct side *side)
{
	struct array *rivals = &connection->rivals;

	while (side->is_anchored) {
		while (side->waiting.size && heap_first(&side->waiting)->position <= side->frontier)
			heap_push(rivals, heap_pop(&side->waiting, by_position), by_arrival);
		if (!rivals->size)
			break;

		struct held *held = heap_pop(rivals, by_arrival);

		if (held->position + held->length <= side->frontier) {
			drop(connection, held);
			continue;
		}
		held->repeated = side->frontier - held->position;
		side->frontier = held->position + held->length;
		*(side->ready ? &side->last_ready->next : &side->ready) = held;
		side->last_ready = held;
	}
}

static int give_hole(struct tcp_connection *connection)
{
	struct piece hole = connection->hole;

	connection->hole.length = 0;
	return hole.length ? connection->reader.take(connection->reader.context, &hole) : 0;
}

static int give(struct tcp_connection *connection, struct piece piece)
{
	int result;

	piece.offset = connection->offsets[piece.sender];
	connection->offsets[piece.sender] += piece.length;
	if (!piece.bytes && connection->hole.length && connection->hole.sender == piece.sender) {
		connection->hole.length += piece.length;
		return 0;
	}
	result = give_hole(connection);
	if (!piece.bytes)
		connection->hole = piece;
	else if (!result)
		result = connection->reader.take(connection->reader.context, &piece);
	return result;
}

/* Gives up on what lies before the position. */
static int skip_to(struct tcp_connection *connection, unsigned int sender, int64_t position,
		   int64_t time)
{
	struct side *side = &connection->sides[sender];

	/* A keep-alive is numbered one before the data that follows it. */
	if (!side->is_anchored)
		side->frontier = position - side->start > 1 ? side->start : position;

	struct piece hole = { NULL, position - side->frontier, 0, time, sender };

	side->is_anchored = true;
	side->frontier = position;
	advance(connection, side);
	return hole.length ? give(connection, hole) : 0;
}

static const struct held *head_of(const struct side *side)
{
	return side->ready ? side->ready : heap_first(&side->waiting);
}

/* Gives the next piece of whichever sender's arrived first. */
static int release(struct tcp_connection *connection)
{
	const struct held *heads[2] = { head_of(&connection->sides[0]),
					head_of(&connection->sides[1]) };
	unsigned int sender = !heads[0] || (heads[1] && heads[1]->arrival < heads[0]->arrival);
	struct side *side = &connection->sides[sender];
	struct held *held = side->ready;
	int result;

	if (!heads[sender])
		return -ENODATA;
	if (!held)
		return skip_to(connection, sender, heads[sender]->position, heads[sender]->time);
	side->ready = held->next;
	result = give(connection,
		      (struct piece){ held->bytes + held->repeated, held->length - held->repeated,
				      0, held->time, sender });
	drop(connection, held);
	return result;
}

static int release_beyond(struct tcp_connection *connection, size_t size)
{
	int result = 0;

	while (!result && connection->held_size > size)
		result = release(connection);
	return result;
}

static int hold(struct tcp_connection *connection, const struct tcp_segment *segment,
		int64_t position, uint32_t length)
{
	struct side *side = &connection->sides[segment->sender];
	struct held *held = malloc(sizeof(*held) + length);

	if (!held)
		return -ENOMEM;
	*held = (struct held){ NULL, position, segment->time, connection->arrivals++, length, 0 };
	if (length)
		memcpy(held->bytes, segment->bytes, length);
	if (!array_reserve(&side->waiting, sizeof(struct held *)) ||
	    !array_reserve(&connection->rivals, side->waiting.size + sizeof(struct held *))) {
		free(held);
		return -ENOMEM;
	}
	heap_push(&side->waiting, held, by_position);
	connection->held_size += cost_of(held);
	advance(connection, side);
	return 0;
}

static int64_t position_of(const struct side *side, uint32_t sequence)
{
	return side->recent + (int32_t)(sequence - (uint32_t)side->recent);
}

static bool is_near(const struct side *side, int64_t position)
{
	return llabs(position - side->recent) < MAX_STRIDE;
}

static void note_progress(struct side *side, int64_t position, int64_t time)
{
	if (side->is_heard && position > side->reached && is_near(side, position)) {
		side->reached = position;
		side->reached_time = time;
	}
}

static void begin(struct side *side, uint32_t sequence, bool is_anchored)
{
	*side = (struct side){ .is_heard = true,
			       .is_anchored = is_anchored,
			       .start = sequence,
			       .recent = sequence,
			       .frontier = sequence,
			       .reached = sequence,
			       .waiting = side->waiting };
}

/* A SYN may come late, again, or with a new number, which starts the sender afresh. */
static int synchronize(struct tcp_connection *connection, struct side *side, uint32_t sequence)
{
	int64_t position = position_of(side, sequence);
	int result = 0;

	if (side->is_heard && !side->is_anchored && position <= side->start + 1 &&
	    side->start - position < (int64_t)connection->window) {
		side->is_anchored = true;
		side->start = side->frontier = position;
		advance(connection, side);
	} else if (!side->is_heard || sequence != (uint32_t)side->start) {
		if (head_of(side))
			result = release_beyond(connection, 0);
		if (!result)
			begin(side, sequence, true);
	}
	return result;
}

int tcp_connection_add(struct tcp_connection *connection, const struct tcp_segment *segment)
{
	struct side *side = &connection->sides[segment->sender];
	struct side *peer = &connection->sides[!segment->sender];
	uint32_t sequence = segment->sequence + !!(segment->flags & TH_SYN);
	int result = 0;

	/* The numbers of a reset need not be the connection's. */
	if (segment->flags & TH_RST && !segment->length)
		return 0;
	if (segment->flags & TH_SYN)
		result = synchronize(connection, side, sequence);
	else if (!side->is_heard)
		begin(side, sequence, false);

	int64_t position = position_of(side, sequence);

	if (is_near(side, position))
		side->recent = position;
	if (!side->is_anchored && (segment->length || is_near(side, position)))
		side->start = MIN(side->start, position);
	note_progress(side, position, segment->time);
	if (segment->flags & TH_ACK)
		note_progress(peer, position_of(peer, segment->acknowledged), segment->time);
	side->has_fin |= segment->flags & TH_FIN;
	if (!result && segment->captured)
		result = hold(connection, segment, position, segment->captured);
	if (!result && (segment->captured < segment->length || segment->flags & TH_FIN))
		result = hold(connection, segment, position + segment->length, 0);
	return result ? result : release_beyond(connection, connection->window);
}

int tcp_connection_finish(struct tcp_connection *connection)
{
	int result = release_beyond(connection, 0);

	for (unsigned int sender = 0; sender < 2 && !result; sender++) {
		const struct side *side = &connection->sides[sender];
		int64_t given = side->is_anchored ? side->frontier : side->start;

		/* One number more may be a FIN that was not captured. */
		if (!side->has_fin && side->reached > given + 1)
			result = skip_to(connection, sender, side->reached, side->reached_time);
	}
	return result ? result : give_hole(connection);
}

struct tcp_connection *tcp_connection_create(const struct piece_reader *reader, size_t window)
{
	struct tcp_connection *connection = calloc(1, sizeof(*connection));

	if (connection) {
		connection->reader = *reader;
		connection->window = window;
	}
	return connection;
}

void tcp_connection_destroy(struct tcp_connection *connection)
{
	if (!connection)
		return;
	for (unsigned int sender = 0; sender < 2; sender++) {
		struct side *side = &connection->sides[sender];

		for (struct held *held = side->ready, *next; held; held = next) {
			next = held->next;
			free(held);
		}
		for (size_t i = 0; i < ARRAY_COUNT(&side->waiting, struct held *); i++)
			free(((struct held **)side->waiting.data)[i]);
		array_free(&side->waiting);
	}
	array_free(&connection->rivals);
	free(connection);
}
