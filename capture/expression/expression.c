/* Builds, bounds and frees trees, and shows where a text is at fault. */
#include <errno.h>
#include <stdlib.h>

#include "capture/expression/flow_set.h"
#include "capture/expression/parser.h"
#include "capture/expression/relation.h"
#include "common/error.h"

/* How many bytes of the text are shown on either side of a fault's start. */
#define CONTEXT 36

static bool append_child(struct expression *parent, struct expression *child)
{
	size_t count = parent->child_count;

	/* The array doubles whenever the count reaches a power of two. */
	if (!(count & (count - 1))) {
		struct expression **children = reallocarray(parent->children, count ? 2 * count : 2,
							    sizeof(struct expression *));

		if (!children)
			return false;
		parent->children = children;
	}
	parent->children[parent->child_count++] = child;
	if (child->depth >= parent->depth)
		parent->depth = child->depth + 1;
	return true;
}

int expression_join(enum expression_kind kind, struct expression **left, struct expression *right)
{
	bool extend = *left && (*left)->kind == kind;

	if (right->depth >= EXPRESSION_MAX_DEPTH ||
	    (*left && !extend && (*left)->depth >= EXPRESSION_MAX_DEPTH))
		return -E2BIG;
	if (extend)
		return append_child(*left, right) ? 0 : -ENOMEM;

	struct expression *parent = calloc(1, sizeof(*parent));

	if (!parent)
		return -ENOMEM;
	parent->kind = kind;
	if ((*left && !append_child(parent, *left)) || !append_child(parent, right)) {
		free(parent->children);
		free(parent);
		return -ENOMEM;
	}
	*left = parent;
	return 0;
}

static int join_host(struct expression **pair, const struct address *address)
{
	struct expression *leaf = malloc(sizeof(*leaf));

	if (leaf)
		*leaf = (struct expression){
			.kind = EXPRESSION_NET,
			.direction = DIRECTION_EITHER,
			.depth = 1,
			.net = { *address, { .words = { UINT64_MAX, UINT64_MAX } }, 128 },
		};
	if (leaf && !expression_join(EXPRESSION_AND, pair, leaf))
		return 0;
	free(leaf);
	return -ENOMEM;
}

int expression_add_pair(struct expression **expression, const struct address *one,
			const struct address *other)
{
	struct expression *pair = NULL;

	if (!join_host(&pair, one) && !join_host(&pair, other) &&
	    !expression_join(EXPRESSION_OR, expression, pair))
		return 0;
	expression_free(pair);
	return -ENOMEM;
}

struct time_span {
	int64_t first, last;
};

static const struct time_span all_time = { 0, PACKET_MAX_TIME };

static struct time_span overlap(struct time_span a, struct time_span b)
{
	return (struct time_span){ MAX(a.first, b.first), MIN(a.last, b.last) };
}

static struct time_span cover(struct time_span a, struct time_span b)
{
	if (a.first > a.last || b.first > b.last)
		return a.first > a.last ? b : a;
	return (struct time_span){ MIN(a.first, b.first), MAX(a.last, b.last) };
}

static struct time_span times_of_event(const struct expression *event)
{
	int64_t time = MIN(event->community.time, PACKET_MAX_TIME - EXPRESSION_EVENT_SLACK);
	struct time_span span = { time - EXPRESSION_EVENT_SLACK, time + EXPRESSION_EVENT_SLACK };

	return event->flows
		       ? cover(span, (struct time_span){ event->flows->first, event->flows->last })
		       : span;
}

/* The times outside which the expression cannot give this outcome. */
static struct time_span times_of(const struct expression *expression, bool outcome, bool events)
{
	if (expression->kind == EXPRESSION_NOT)
		return times_of(expression->children[0], !outcome, events);
	if (expression->kind == EXPRESSION_COMMUNITY_ID && expression->community.has_time &&
	    events && outcome)
		return times_of_event(expression);
	if (expression->kind == EXPRESSION_TIME) {
		struct time_span span = { expression->range.low, expression->range.high };

		if (outcome)
			return span;
		return cover((struct time_span){ 0, span.first - 1 },
			     (struct time_span){ span.last + 1, PACKET_MAX_TIME });
	}
	if (!expression->child_count || (expression_confines(expression) && !outcome))
		return all_time;

	bool needs_all = (expression->kind == EXPRESSION_AND) == outcome;
	struct time_span span = times_of(expression->children[0], outcome, events);

	for (size_t i = 1; i < expression->child_count; i++) {
		struct time_span child = times_of(expression->children[i], outcome, events);

		span = needs_all ? overlap(span, child) : cover(span, child);
	}
	return span;
}

static void narrow(struct time_span span, int64_t *first, int64_t *last)
{
	*first = MAX(*first, span.first);
	*last = MIN(*last, span.last);
}

void expression_narrow_times(const struct expression *expression, int64_t *first, int64_t *last)
{
	narrow(times_of(expression, true, false), first, last);
}

void expression_narrow_to_events(const struct expression *expression, int64_t *first, int64_t *last)
{
	narrow(times_of(expression, true, true), first, last);
}

void expression_free(struct expression *expression)
{
	if (!expression)
		return;
	for (size_t i = 0; i < expression->child_count; i++)
		expression_free(expression->children[i]);
	if (expression->kind == EXPRESSION_RELATION)
		relation_free(expression->relation);
	if (expression->kind == EXPRESSION_BPF)
		bpf_free(expression->bpf);
	flow_test_free(expression);
	free(expression->children);
	free(expression);
}

int expression_error_explain(const struct expression_error *fault, const char *text,
			     struct error *error)
{
	size_t start = fault->offset > CONTEXT ? fault->offset - CONTEXT : 0;
	size_t column = fault->offset - start;
	size_t length = strnlen(text + start, column + CONTEXT);
	char line[2 * CONTEXT + 1] = "";
	char carets[2 * CONTEXT + 2] = "";

	/* One column a byte, and nothing that could steer a terminal or break a JSON string. */
	for (size_t i = 0; i < length; i++) {
		unsigned char byte = text[start + i];

		line[i] = byte < ' ' ? ' ' : byte > '~' ? '?' : byte;
	}
	memset(carets, ' ', column);
	memset(carets + column, '^',
	       fault->length > CONTEXT ? CONTEXT : fault->length + !fault->length);
	return error_set(error, -EINVAL, "bad expression at character %zu: %s\n  %s%s%s\n  %s%s",
			 fault->offset + 1, fault->message, start ? "..." : "", line,
			 text[start + length] ? "..." : "", start ? "   " : "", carets);
}
