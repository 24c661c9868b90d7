#include "capture/expression/relation.h"

#include <inttypes.h>
#include <stdlib.h>

const struct term_operator term_operators[TERM_OPERATOR_COUNT] = {
	[TERM_AT_MOST] = { "<=", PRECEDENCE_COMPARISON },
	[TERM_AT_LEAST] = { ">=", PRECEDENCE_COMPARISON },
	[TERM_EQUAL] = { "=", PRECEDENCE_COMPARISON },
	[TERM_UNEQUAL] = { "!=", PRECEDENCE_COMPARISON },
	[TERM_LESS] = { "<", PRECEDENCE_COMPARISON },
	[TERM_GREATER] = { ">", PRECEDENCE_COMPARISON },
	[TERM_OR] = { "|", 2 },
	[TERM_XOR] = { "^", 3 },
	[TERM_AND] = { "&", 4 },
	[TERM_SHIFT_LEFT] = { "<<", 5 },
	[TERM_SHIFT_RIGHT] = { ">>", 5 },
	[TERM_ADD] = { "+", 6 },
	[TERM_SUBTRACT] = { "-", 6 },
	[TERM_MULTIPLY] = { "*", 7 },
	[TERM_DIVIDE] = { "/", 7 },
	[TERM_REMAINDER] = { "%", 7 },
};

struct evaluation {
	const struct packet *packet;
	const struct packet_layer *layer;
	bool undefined; /* a load found no such header or byte, or a divisor was 0 */
};

static uint32_t undefined(struct evaluation *evaluation)
{
	evaluation->undefined = true;
	return 0;
}

static uint32_t load(struct evaluation *evaluation, const struct expression_relation *term,
		     uint64_t offset)
{
	const struct packet_layer *layer = evaluation->layer;
	uint32_t value = 0;

	if (term->kind == TERM_NETWORK) {
		if (!layer || layer->family != term->value)
			return undefined(evaluation);
		offset += layer->offset;
	} else if (term->kind == TERM_TRANSPORT) {
		if (!layer || layer->protocol != term->value || !layer->transport_offset)
			return undefined(evaluation);
		offset += layer->transport_offset;
	}
	if (offset + term->size > evaluation->packet->captured_length)
		return undefined(evaluation);
	for (unsigned i = 0; i < term->size; i++)
		value = value << 8 | evaluation->packet->data[offset + i];
	return value;
}

static uint32_t evaluate(struct evaluation *evaluation, const struct expression_relation *term)
{
	uint32_t left = term->left ? evaluate(evaluation, term->left) : 0;
	uint32_t right = term->right ? evaluate(evaluation, term->right) : 0;

	switch (term->kind) {
	case TERM_SHIFT_LEFT:
		return right < 32 ? left << right : 0;
	case TERM_SHIFT_RIGHT:
		return right < 32 ? left >> right : 0;
	case TERM_AT_MOST:
		return left <= right;
	case TERM_AT_LEAST:
		return left >= right;
	case TERM_EQUAL:
		return left == right;
	case TERM_UNEQUAL:
		return left != right;
	case TERM_LESS:
		return left < right;
	case TERM_GREATER:
		return left > right;
	case TERM_OR:
		return left | right;
	case TERM_XOR:
		return left ^ right;
	case TERM_AND:
		return left & right;
	case TERM_ADD:
		return left + right;
	case TERM_SUBTRACT:
		return left - right;
	case TERM_MULTIPLY:
		return left * right;
	case TERM_DIVIDE:
		return right ? left / right : undefined(evaluation);
	case TERM_REMAINDER:
		return right ? left % right : undefined(evaluation);
	case TERM_NUMBER:
		return term->value;
	case TERM_LENGTH:
		return evaluation->packet->wire_length;
	default:
		return load(evaluation, term, left);
	}
}

static bool holds(const struct expression_relation *relation, const struct packet *packet,
		  const struct packet_layer *layer)
{
	struct evaluation evaluation = { packet, layer, false };

	return evaluate(&evaluation, relation) && !evaluation.undefined;
}

bool relation_matches(const struct expression_relation *relation, const struct packet *packet,
		      const struct packet_fields *fields)
{
	if (!relation->needs_layer)
		return holds(relation, packet, NULL);
	for (unsigned i = 0; i < fields->layer_count; i++)
		if (holds(relation, packet, &fields->layers[i]))
			return true;
	return false;
}

static const char *header_name(const struct expression_relation *term)
{
	if (term->kind == TERM_LINK)
		return "link";
	if (term->kind == TERM_TRANSPORT)
		return ip_protocol_name(term->value);
	if (term->value == FAMILY_ARP)
		return "arp";
	return term->value == FAMILY_IPV4 ? "ip" : "ip6";
}

static void format_operand(FILE *file, const struct expression_relation *term, unsigned precedence)
{
	bool enclose = term->kind < TERM_OPERATOR_COUNT &&
		       term_operators[term->kind].precedence < precedence;

	fputs(enclose ? "(" : "", file);
	relation_format(file, term);
	fputs(enclose ? ")" : "", file);
}

void relation_format(FILE *file, const struct expression_relation *term)
{
	if (term->kind < TERM_OPERATOR_COUNT) {
		format_operand(file, term->left, term_operators[term->kind].precedence);
		fprintf(file, " %s ", term_operators[term->kind].symbol);
		format_operand(file, term->right, term_operators[term->kind].precedence + 1);
	} else if (term->kind == TERM_NUMBER) {
		fprintf(file, "%" PRIu32, term->value);
	} else if (term->kind == TERM_LENGTH) {
		fputs("len", file);
	} else {
		fprintf(file, "%s[", header_name(term));
		relation_format(file, term->left);
		if (term->size > 1)
			fprintf(file, ":%u", term->size);
		fputc(']', file);
	}
}

void relation_free(struct expression_relation *term)
{
	if (!term)
		return;
	relation_free(term->left);
	relation_free(term->right);
	free(term);
}
