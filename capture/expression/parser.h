/*
 * What the parts of the expression language share.
 *
 * The parser reads the text directly, since what makes a word depends on its place: "1-1024" is
 * one after portrange and three in arithmetic. A function that fails records the fault in the
 * parser, frees what it was given, and returns NULL or false.
 */
#pragma once

#include <stdio.h>

#include "capture/expression/expression.h"
#include "common/macros.h"
#include "common/units.h"

/* A stretch of the text, not terminated. */
struct word {
	const char *start;
	size_t length;
};

/* The words before an address or port, which "host a or b" carries over to b. */
struct qualifiers {
	enum {
		VALUE_NONE,
		VALUE_HOST,
		VALUE_NET,
		VALUE_PORT,
		VALUE_ETHER,
		VALUE_PROTOCOL,
		VALUE_NAME
	} value;
	enum expression_direction direction;
	bool both_directions;
	enum layer_family family;
	uint8_t protocol;
};

struct expression_parser {
	const char *text;
	const char *next; /* never white space */
	const char *consumed;
	struct time_reading *reading;
	unsigned nesting;
	struct qualifiers qualifiers;
	int status;
	struct expression_error *fault;
};

/* scan.c */
void parser_advance(struct expression_parser *parser, size_t length);
/* The next keyword, address, number or range. Empty before punctuation and at the end. */
struct word parser_peek(const struct expression_parser *parser);
struct word parser_take(struct expression_parser *parser);
bool parser_accept(struct expression_parser *parser, const char *keyword);
bool parser_accept_symbol(struct expression_parser *parser, const char *symbol);
__attribute__((format(printf, 3, 4))) void *parser_fail(struct expression_parser *parser,
							struct word place, const char *format, ...);
/* "expected WHAT", pointing at whatever comes next. */
void *parser_expected(struct expression_parser *parser, const char *what);
void *parser_allocate(struct expression_parser *parser, size_t size);
/* Call before recursing, and decrement nesting afterwards. */
bool parser_descend(struct expression_parser *parser);
bool parser_take_number(struct expression_parser *parser, const char *what, uint32_t maximum,
			uint32_t *value);
bool word_is(struct word word, const char *keyword);
bool word_copy(struct word word, char *text, size_t size);
bool word_to_number(struct word word, uint32_t *value);

/* mistakes.c: why the next word is wrong, if that can be told. NULL otherwise. */
const char *parser_guess_mistake(const struct expression_parser *parser);

/* confine.c */
bool confined_matches(const struct expression *expression, bool inner, const struct packet *packet,
		      const struct packet_fields *fields);

/* parse.c */
struct expression *parser_leaf(struct expression_parser *parser, struct expression leaf);
struct expression *parser_negate(struct expression_parser *parser, struct expression *child);
/* Quotes group as parentheses do, except around a name. */
bool parser_at_quote(const struct expression_parser *parser);
struct expression *parser_join(struct expression_parser *parser, enum expression_kind kind,
			       struct expression *left, struct expression *right);
struct expression *parse_operand(struct expression_parser *parser);

/* primitive.c */
struct expression *parse_primitive(struct expression_parser *parser);
bool parser_take_time(struct expression_parser *parser, int64_t *time);

/* flow_test.c. The parsers start after their keywords. */
bool parser_at_community_id(const struct expression_parser *parser);
struct expression *parse_name(struct expression_parser *parser);
struct expression *parse_community_id(struct expression_parser *parser);
bool flow_test_matches(const struct expression *leaf, const struct packet *packet,
		       const struct packet_fields *fields);
void flow_test_format(FILE *file, const struct expression *leaf);
void flow_test_free(struct expression *leaf);

/* event.c: a JSON object from a log. */
struct expression *parse_event(struct expression_parser *parser);

/* value.c: the address, port or protocol that the current qualifiers call for. */
struct expression *parse_value(struct expression_parser *parser);

/* relation_parse.c */
bool parser_at_relation(const struct expression_parser *parser);
struct expression *parse_relation(struct expression_parser *parser);

/* expression.c. On -ENOMEM, or -E2BIG for a tree too deep, both sides stay the caller's. */
int expression_join(enum expression_kind kind, struct expression **left, struct expression *right);

/* bpf_names.c. Its start is NULL if there is none. */
struct word bpf_find_host_name(const char *filter);

/* bpf.c */
bool bpf_compiles(const char *filter, uint16_t link_type, struct error *failure);
bool bpf_matches(struct expression_bpf *bpf, const struct packet *packet);
const char *bpf_text(const struct expression_bpf *bpf);
void bpf_free(struct expression_bpf *bpf);
