/* The tests that are about flows: name, community-id and listed. */
#include <ctype.h>
#include <errno.h>

#include "capture/expression/flow_set.h"
#include "capture/expression/list.h"
#include "capture/expression/parser.h"
#include "capture/names/finder.h"
#include "capture/packet/render.h"
#include "common/error.h"

/* Up to white space or an operator, or else what is between quotes. */
static struct word take_token(struct expression_parser *parser, bool *quoted)
{
	const char *start = parser->next;
	const char *closing = *start == '"' || *start == '\'' ? strchr(start + 1, *start) : NULL;
	size_t length = closing ? (size_t)(closing + 1 - start) : strcspn(start, " \t\r\n()&|\"'`");

	*quoted = closing;
	parser_advance(parser, length);
	return closing ? (struct word){ start + 1, length - 2 } : (struct word){ start, length };
}

static const char *fault_of_name(const char *name, bool quoted)
{
	const char *rest = name_suffix_of(name) ? name_suffix_of(name) : name;

	if (!*rest || *rest == '.')
		return "expected a name such as example.com or *.example.com";
	if (strchr(rest, '*'))
		return "a * can only stand for the first labels, as in *.example.com";
	for (; *rest && !quoted; rest++) {
		if (*rest & 0x80)
			return "write an international name in its xn-- form, or put it in quotes if it is sent as it is";
		if (!isalnum((unsigned char)*rest) && !strchr(".-_", *rest))
			return "expected only a host's name, with no scheme, port or path; put an unusual one in quotes";
	}
	return NULL;
}

struct expression *parse_name(struct expression_parser *parser)
{
	char name[NAME_SIZE];
	bool quoted;
	struct word word = take_token(parser, &quoted);
	size_t length = name_normalize(word.start, word.length, name);
	const char *fault = fault_of_name(name, quoted);

	if (!fault && name[length - 1] == '.')
		fault = "a name ends with at most one dot";
	if (fault)
		return parser_fail(parser, word, "%s", fault);

	char *copy = parser_allocate(parser, length + 1);
	struct expression *leaf =
		copy ? parser_leaf(parser, (struct expression){ .kind = EXPRESSION_NAME }) : NULL;

	if (leaf)
		leaf->name = memcpy(copy, name, length + 1);
	else
		free(copy);
	return leaf;
}

bool parser_at_community_id(const struct expression_parser *parser)
{
	struct community_id id;

	return community_id_parse(parser->next, strnlen(parser->next, COMMUNITY_ID_TEXT_SIZE - 1),
				  &id);
}

struct expression *parse_community_id(struct expression_parser *parser)
{
	struct expression leaf = { .kind = EXPRESSION_COMMUNITY_ID };
	bool quoted;
	struct word word = take_token(parser, &quoted);

	if (!community_id_parse(word.start, word.length, &leaf.community.id))
		return parser_fail(
			parser, word,
			"expected a Community ID such as 1:LQU9qZlK+B5F3KDmev6m5PMibrg=%s",
			word.length > 2 && word.length < COMMUNITY_ID_TEXT_SIZE - 1
				? "; this one is too short, and in a URL a + is written %2B"
				: "");
	leaf.community.has_time = parser_accept(parser, "at");
	if (leaf.community.has_time && !parser_take_time(parser, &leaf.community.time))
		return NULL;
	return parser_leaf(parser, leaf);
}

void flow_test_format(FILE *file, const struct expression *leaf)
{
	char text[COMMUNITY_ID_TEXT_SIZE];

	if (leaf->kind == EXPRESSION_LISTED) {
		fputs("listed", file);
	} else if (leaf->kind == EXPRESSION_NAME) {
		const char *quote = strchr(leaf->name, '"') ? "'" : "\"";

		quote = fault_of_name(leaf->name, false) ? quote : "";
		fprintf(file, "name %s%s%s", quote, leaf->name, quote);
	} else {
		fprintf(file, "community-id %s%s", community_id_format(&leaf->community.id, text),
			leaf->community.has_time ? " at " : "");
		if (leaf->community.has_time)
			packet_render_time(file, leaf->community.time);
	}
}

bool expression_has_name(const struct expression *leaf, const char *name)
{
	const char *suffix = name_suffix_of(leaf->name);
	size_t length = strlen(name);

	if (!suffix)
		return !strcmp(name, leaf->name);
	/* With the dot before it. */
	return length > strlen(suffix) && !strcmp(name + length - strlen(suffix) - 1, suffix - 1);
}

bool expression_has_tuple(const struct expression *leaf, const struct flow_tuple *tuple)
{
	struct community_id id = community_id_of(tuple);

	return !memcmp(&id, &leaf->community.id, sizeof(id));
}

static bool has_community_id(const struct expression *leaf, const struct packet *packet,
			     const struct packet_fields *fields)
{
	if (leaf->community.has_time &&
	    llabs(packet->time - leaf->community.time) > EXPRESSION_EVENT_SLACK)
		return false;
	for (unsigned int i = 0; i < fields->layer_count; i++) {
		struct flow_tuple tuple;

		if (!layer_has_flow(&fields->layers[i]))
			continue;
		flow_tuple_of(&fields->layers[i], &tuple);
		if (expression_has_tuple(leaf, &tuple))
			return true;
	}
	return false;
}

bool flow_test_matches(const struct expression *leaf, const struct packet *packet,
		       const struct packet_fields *fields)
{
	if (leaf->kind == EXPRESSION_LISTED && leaf->list &&
	    list_has_address_of(leaf->list, fields))
		return true;
	if (leaf->flows)
		return flow_set_find(leaf->flows, packet, fields, NULL);
	return leaf->kind == EXPRESSION_COMMUNITY_ID && has_community_id(leaf, packet, fields);
}

void flow_test_free(struct expression *leaf)
{
	flow_set_destroy(leaf->flows);
	if (leaf->kind == EXPRESSION_NAME)
		free(leaf->name);
	if (leaf->kind == EXPRESSION_LISTED)
		list_release(leaf->list);
}

bool expression_follows_flows(const struct expression *expression)
{
	for (size_t i = 0; i < expression->child_count; i++)
		if (expression_follows_flows(expression->children[i]))
			return true;
	if (expression->kind == EXPRESSION_LISTED)
		return !expression->list || expression->list->name_count;
	return expression->kind == EXPRESSION_NAME ||
	       (expression->kind == EXPRESSION_COMMUNITY_ID && expression->community.has_time);
}

bool expression_seeks_names(const struct expression *expression)
{
	for (size_t i = 0; i < expression->child_count; i++)
		if (expression_seeks_names(expression->children[i]))
			return true;
	return !expression->child_count && expression->kind != EXPRESSION_COMMUNITY_ID &&
	       expression_follows_flows(expression);
}

void expression_widen_times(const struct expression *expression, int64_t *first, int64_t *last)
{
	if (*first > *last || !expression_follows_flows(expression))
		return;
	*first = MAX(*first, EXPRESSION_LOOK_BACK) - EXPRESSION_LOOK_BACK;
	*last = MIN(*last, PACKET_MAX_TIME - EXPRESSION_LOOK_AHEAD) + EXPRESSION_LOOK_AHEAD;
}

void expression_set_flows(struct expression *leaf, struct flow_set *flows)
{
	flow_set_destroy(leaf->flows);
	leaf->flows = flows;
}

const struct expression *expression_find_list(const struct expression *expression)
{
	const struct expression *found = expression->kind == EXPRESSION_LISTED ? expression : NULL;

	for (size_t i = 0; i < expression->child_count && !found; i++)
		found = expression_find_list(expression->children[i]);
	return found;
}

static void give_list(struct expression *expression, struct indicator_list *list)
{
	for (size_t i = 0; i < expression->child_count; i++)
		give_list(expression->children[i], list);
	if (expression->kind == EXPRESSION_LISTED)
		expression->list = list_share(list);
}

static int require_listed(struct expression **expression, struct error *error)
{
	struct expression *leaf = *expression;
	int status = 0;

	if (leaf->kind != EXPRESSION_ALL && !(leaf = malloc(sizeof(*leaf))))
		return error_set(error, -ENOMEM, "out of memory");
	*leaf = (struct expression){ .kind = EXPRESSION_LISTED, .depth = 1 };
	if (leaf != *expression)
		status = expression_join(EXPRESSION_AND, expression, leaf);
	if (!status)
		return 0;
	free(leaf);
	if (status == -ENOMEM)
		return error_set(error, status, "out of memory");
	return error_set(error, -EINVAL, "with the list, the expression is over %d levels deep",
			 EXPRESSION_MAX_DEPTH);
}

int expression_add_list(struct expression **expression, const char *text, struct error *error)
{
	struct indicator_list *list = NULL;
	int status;

	if (!text && expression_find_list(*expression))
		return error_set(
			error, -EINVAL,
			"'listed' needs a list; give it with --list, or as the body of a POST");
	if (!text)
		return 0;
	status = list_parse(text, &list, error);
	if (!status && !expression_find_list(*expression))
		status = require_listed(expression, error);
	if (!status)
		give_list(*expression, list);
	list_release(list);
	return status;
}
