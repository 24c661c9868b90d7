/* Reads comparisons of lengths and header bytes, and the names of TCP flags. */
#include <ctype.h>
#include <netinet/in.h>
#include <strings.h>

#include "capture/expression/parser.h"
#include "capture/expression/relation.h"

#define TCP_FLAGS_OFFSET 13

static const struct constant {
	const char *name;
	uint8_t value;
} constants[] = {
	{ "tcpflags", TCP_FLAGS_OFFSET },
	{ "tcp-fin", 0x01 },
	{ "tcp-syn", 0x02 },
	{ "tcp-rst", 0x04 },
	{ "tcp-push", 0x08 },
	{ "tcp-ack", 0x10 },
	{ "tcp-urg", 0x20 },
	{ "tcp-ece", 0x40 },
	{ "tcp-cwr", 0x80 },
	{ "icmptype", 0 },
	{ "icmpcode", 1 },
	{ "icmp-echoreply", 0 },
	{ "icmp-unreach", 3 },
	{ "icmp-sourcequench", 4 },
	{ "icmp-redirect", 5 },
	{ "icmp-echo", 8 },
	{ "icmp-routeradvert", 9 },
	{ "icmp-routersolicit", 10 },
	{ "icmp-timxceed", 11 },
	{ "icmp-paramprob", 12 },
	{ "icmp-tstamp", 13 },
	{ "icmp-tstampreply", 14 },
	{ "icmp-ireq", 15 },
	{ "icmp-ireqreply", 16 },
	{ "icmp-maskreq", 17 },
	{ "icmp-maskreply", 18 },
	{ "icmp6type", 0 },
	{ "icmp6code", 1 },
	{ "icmp6-destinationunreach", 1 },
	{ "icmp6-packettoobig", 2 },
	{ "icmp6-timeexceeded", 3 },
	{ "icmp6-parameterproblem", 4 },
	{ "icmp6-echo", 128 },
	{ "icmp6-echoreply", 129 },
	{ "icmp6-multicastlistenerquery", 130 },
	{ "icmp6-multicastlistenerreportv1", 131 },
	{ "icmp6-multicastlistenerdone", 132 },
	{ "icmp6-routersolicit", 133 },
	{ "icmp6-routeradvert", 134 },
	{ "icmp6-neighborsolicit", 135 },
	{ "icmp6-neighboradvert", 136 },
	{ "icmp6-redirect", 137 },
	{ "icmp6-multicastlistenerreportv2", 143 },
};

static struct expression_relation *parse_terms(struct expression_parser *parser,
					       unsigned precedence);

/* In arithmetic a word is letters and digits alone. */
static struct word peek_name(const char *text)
{
	struct word word = { text, 0 };

	while (isalnum((unsigned char)text[word.length]))
		word.length++;
	return word;
}

static const struct constant *find_constant(const char *text)
{
	for (size_t i = 0; i < ARRAY_LENGTH(constants); i++) {
		size_t length = strlen(constants[i].name);

		if (!strncasecmp(text, constants[i].name, length) &&
		    !isalnum((unsigned char)text[length]))
			return &constants[i];
	}
	return NULL;
}

static bool is_length(struct word word)
{
	return word_is(word, "len") || word_is(word, "length");
}

/* Tells "(len + 4) > 64" from "(len > 60)", and "64 < len" from the 64 of "port 53 or 64". */
static bool comparison_follows(const char *text)
{
	for (int depth = 0; *text && depth >= 0 && depth <= EXPRESSION_MAX_DEPTH;) {
		struct word word = peek_name(text);

		if (word_is(word, "and") || word_is(word, "or") || !strncmp(text, "&&", 2) ||
		    !strncmp(text, "||", 2))
			return false;
		if (!strncmp(text, "<<", 2) || !strncmp(text, ">>", 2))
			text++;
		else if (strchr("<=>", *text))
			return !depth;
		depth += (*text == '(') - (*text == ')');
		text += word.length ? word.length : 1;
	}
	return false;
}

/* As in "host [fd00::1]:80". An offset has no dot, and at most one colon. */
static bool at_bracketed_address(const char *text)
{
	size_t length = strspn(text + 1, "0123456789abcdefABCDEF:.");

	return memchr(text + 1, '.', length) ||
	       memchr(text + 1, ':', length) != memrchr(text + 1, ':', length);
}

bool parser_at_relation(const struct expression_parser *parser)
{
	struct word word = peek_name(parser->next);
	struct expression_parser ahead = *parser;

	/* What was pasted from a log: a time in brackets, a defanged URL, or "10.0.0.1:80 > ...".
	 */
	if (word_is(word, "after") || word_is(word, "before") ||
	    !strncmp(word.start + word.length, "[://]", strlen("[://]")) ||
	    word.start[strspn(word.start, "0123456789")] == '.')
		return false;
	parser_advance(&ahead, word.length);
	if (is_length(word) || find_constant(word.start) ||
	    (word.length && *ahead.next == '[' && !at_bracketed_address(ahead.next)))
		return true;
	return (*word.start == '(' || *word.start == '-' || isdigit((unsigned char)*word.start)) &&
	       comparison_follows(word.start);
}

/* Takes over the model's operands, of which any that is missing has already failed. */
static struct expression_relation *make_term(struct expression_parser *parser,
					     struct expression_relation model)
{
	const struct expression_relation *operands[] = { model.left, model.right };
	struct expression_relation *term = NULL;

	model.needs_layer = model.kind == TERM_NETWORK || model.kind == TERM_TRANSPORT;
	for (size_t i = 0; i < 2 && operands[i]; i++) {
		model.needs_layer |= operands[i]->needs_layer;
		if (operands[i]->depth >= model.depth)
			model.depth = operands[i]->depth + 1;
	}
	if (model.depth > EXPRESSION_MAX_DEPTH)
		parser_fail(parser, (struct word){ parser->consumed - 1, 1 },
			    "arithmetic nested more than %d levels deep", EXPRESSION_MAX_DEPTH);
	if (!parser->status)
		term = parser_allocate(parser, sizeof(*term));
	if (term) {
		*term = model;
		return term;
	}
	relation_free(model.left);
	relation_free(model.right);
	return NULL;
}

static struct expression_relation *make_number(struct expression_parser *parser, uint32_t value)
{
	return make_term(parser,
			 (struct expression_relation){ .kind = TERM_NUMBER, .value = value });
}

static struct expression_relation *make_binary(struct expression_parser *parser,
					       enum term_kind kind,
					       struct expression_relation *left,
					       struct expression_relation *right)
{
	return make_term(
		parser, (struct expression_relation){ .kind = kind, .left = left, .right = right });
}

static bool choose_header(struct word word, struct expression_relation *load)
{
	char name[16];

	load->kind = TERM_NETWORK;
	if (word_is(word, "ip")) {
		load->value = FAMILY_IPV4;
	} else if (word_is(word, "ip6")) {
		load->value = FAMILY_IPV6;
	} else if (word_is(word, "arp") || word_is(word, "rarp")) {
		load->value = FAMILY_ARP;
	} else if (word_is(word, "ether") || word_is(word, "link")) {
		load->kind = TERM_LINK;
	} else if (word_copy(word, name, sizeof(name)) && ip_protocol_number(name) >= 0) {
		load->kind = TERM_TRANSPORT;
		load->value = ip_protocol_number(name);
	} else {
		return false;
	}
	return true;
}

static struct expression_relation *parse_load(struct expression_parser *parser,
					      struct expression_relation load)
{
	if (!parser_accept_symbol(parser, "["))
		return parser_expected(parser, "'[' and an offset");
	load.left = parse_terms(parser, PRECEDENCE_COMPARISON + 1);
	load.size = 1;
	if (parser_accept_symbol(parser, ":")) {
		struct word size = peek_name(parser->next);

		if (size.length == 1 && strchr("124", *size.start))
			load.size = *size.start - '0';
		else
			parser_expected(parser, "a size of 1, 2 or 4 bytes");
		parser_advance(parser, size.length);
	}
	if (!parser_accept_symbol(parser, "]"))
		parser_expected(parser, "']'");
	return make_term(parser, load);
}

static struct expression_relation *parse_term(struct expression_parser *parser);

static struct expression_relation *parse_compound_term(struct expression_parser *parser,
						       struct word opening)
{
	struct expression_relation load = { 0 };

	if (choose_header(opening, &load))
		return parse_load(parser, load);
	if (*opening.start == '-') {
		struct expression_relation *negated = parse_term(parser);

		return make_binary(parser, TERM_SUBTRACT, make_number(parser, 0), negated);
	}

	struct expression_relation *term = parse_terms(parser, PRECEDENCE_COMPARISON + 1);

	if (!term || parser_accept_symbol(parser, ")"))
		return term;
	relation_free(term);
	return parser_expected(parser, "')'");
}

static struct expression_relation *parse_term(struct expression_parser *parser)
{
	const struct constant *constant = find_constant(parser->next);
	struct word word = peek_name(parser->next);
	struct expression_relation model = { .kind = TERM_LENGTH };
	uint32_t number;

	if (constant) {
		parser_advance(parser, strlen(constant->name));
		return make_number(parser, constant->value);
	}
	if (word_to_number(word, &number)) {
		parser_advance(parser, word.length);
		return make_number(parser, number);
	}
	if (is_length(word)) {
		parser_advance(parser, word.length);
		return make_term(parser, model);
	}
	if (*word.start == '(' || *word.start == '-')
		word.length = 1;
	else if (!choose_header(word, &model))
		return parser_expected(parser, "a 32-bit number, len, or bytes such as tcp[13]");
	parser_advance(parser, word.length);
	if (!parser_descend(parser))
		return NULL;

	struct expression_relation *term = parse_compound_term(parser, word);

	parser->nesting--;
	return term;
}

static enum term_kind peek_operator(const char *text)
{
	enum term_kind kind = 0;

	if (!strncmp(text, "&&", 2) || !strncmp(text, "||", 2))
		return TERM_OPERATOR_COUNT;
	while (kind < TERM_OPERATOR_COUNT &&
	       strncmp(text, term_operators[kind].symbol, strlen(term_operators[kind].symbol)) != 0)
		kind++;
	return kind;
}

/* The operator that is next, and what it applies to on its right. */
static struct expression_relation *parse_operation(struct expression_parser *parser,
						   enum term_kind kind,
						   struct expression_relation *left)
{
	if (!parser_accept_symbol(parser, "=="))
		parser_accept_symbol(parser, term_operators[kind].symbol);

	const char *start = parser->next;
	struct expression_relation *right =
		parse_terms(parser, term_operators[kind].precedence + 1);

	if ((kind == TERM_DIVIDE || kind == TERM_REMAINDER) && right &&
	    right->kind == TERM_NUMBER && !right->value)
		parser_fail(parser, (struct word){ start, parser->consumed - start },
			    "division by zero");
	return make_binary(parser, kind, left, right);
}

/* Terms joined by operators of at least this precedence. */
static struct expression_relation *parse_terms(struct expression_parser *parser,
					       unsigned precedence)
{
	struct expression_relation *left = parse_term(parser);

	while (left) {
		enum term_kind kind = peek_operator(parser->next);

		if (kind == TERM_OPERATOR_COUNT || term_operators[kind].precedence < precedence)
			break;
		left = parse_operation(parser, kind, left);
	}
	return left;
}

/* "len OP number" as a range, which an index can use. */
static struct expression *length_leaf(struct expression_parser *parser, enum term_kind kind,
				      int64_t length)
{
	struct expression leaf = { .kind = EXPRESSION_LENGTH, .range = { length, length } };

	if (kind == TERM_LESS || kind == TERM_AT_MOST) {
		leaf.range.low = 0;
		leaf.range.high -= kind == TERM_LESS;
	} else if (kind == TERM_GREATER || kind == TERM_AT_LEAST) {
		leaf.range.low += kind == TERM_GREATER;
		leaf.range.high = UINT32_MAX;
	}
	if (kind == TERM_UNEQUAL)
		return parser_negate(parser, parser_leaf(parser, leaf));
	return parser_leaf(parser, leaf);
}

/* A flag's name alone is short for "tcp[tcpflags] & FLAG != 0". */
static struct expression_relation *test_flags(struct expression_parser *parser,
					      struct expression_relation *mask)
{
	struct expression_relation load = { .kind = TERM_TRANSPORT,
					    .value = IPPROTO_TCP,
					    .size = 1 };

	load.left = make_number(parser, TCP_FLAGS_OFFSET);

	struct expression_relation *set =
		make_binary(parser, TERM_AND, make_term(parser, load), mask);

	return make_binary(parser, TERM_UNEQUAL, set, make_number(parser, 0));
}

static struct expression_relation *parse_comparison(struct expression_parser *parser)
{
	bool flag = !strncasecmp(parser->next, "tcp-", 4);
	struct expression_relation *left = parse_terms(parser, PRECEDENCE_COMPARISON + 1);
	enum term_kind kind = peek_operator(parser->next);

	if (left && kind != TERM_OPERATOR_COUNT)
		return parse_operation(parser, kind, left);
	if (left && flag && left->kind == TERM_NUMBER)
		return test_flags(parser, left);
	relation_free(left);
	return parser_expected(parser, "a comparison such as '!= 0'");
}

struct expression *parse_relation(struct expression_parser *parser)
{
	struct expression_relation *relation = parse_comparison(parser);
	struct expression *leaf;

	if (!relation)
		return NULL;
	if (relation->left->kind == TERM_LENGTH && relation->right->kind == TERM_NUMBER) {
		leaf = length_leaf(parser, relation->kind, relation->right->value);
		relation_free(relation);
		return leaf;
	}
	leaf = parser_leaf(
		parser, (struct expression){ .kind = EXPRESSION_RELATION, .relation = relation });
	if (!leaf)
		relation_free(relation);
	return leaf;
}
