/* Arithmetic on a packet's bytes, as in tcp[tcpflags] & tcp-syn != 0. Values are 32-bit unsigned.
 */
#pragma once

#include <stdio.h>

#include "capture/expression/expression.h"

enum term_kind {
	/* Binary, with longer symbols before those that they start with. */
	TERM_SHIFT_LEFT,
	TERM_SHIFT_RIGHT,
	TERM_AT_MOST,
	TERM_AT_LEAST,
	TERM_EQUAL,
	TERM_UNEQUAL,
	TERM_LESS,
	TERM_GREATER,
	TERM_OR,
	TERM_XOR,
	TERM_AND,
	TERM_ADD,
	TERM_SUBTRACT,
	TERM_MULTIPLY,
	TERM_DIVIDE,
	TERM_REMAINDER,
	TERM_OPERATOR_COUNT,

	TERM_NUMBER,
	TERM_LENGTH,
	/* Loads of `size` bytes at offset `left`. */
	TERM_LINK,	/* from the start of the packet */
	TERM_NETWORK,	/* from the header of a layer whose family is `value` */
	TERM_TRANSPORT, /* from the transport header of a layer whose protocol is `value` */
};

#define PRECEDENCE_COMPARISON 1

struct term_operator {
	const char *symbol;
	unsigned precedence;
};

extern const struct term_operator term_operators[TERM_OPERATOR_COUNT];

/* A term. The root of a relation is a comparison. */
struct expression_relation {
	enum term_kind kind;
	uint32_t value;
	uint8_t size;
	bool needs_layer;
	unsigned depth;
	struct expression_relation *left, *right;
};

bool relation_matches(const struct expression_relation *relation, const struct packet *packet,
		      const struct packet_fields *fields);
void relation_format(FILE *file, const struct expression_relation *term);
void relation_free(struct expression_relation *term);
