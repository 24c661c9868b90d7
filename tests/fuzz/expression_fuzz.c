/* A text is refused with a place inside it, or gives a tree that survives being written out. */
#include <stdlib.h>

#include "capture/expression/expression.h"
#include "common/error.h"

#define NOW 1767225600000000000

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static void check_tree(const struct expression *tree, const struct packet *packet)
{
	char *text = expression_format(tree);
	struct expression_error fault;
	struct packet_fields fields;
	struct expression *again;
	int64_t first = 0, last = PACKET_MAX_TIME;

	packet_decode(packet, &fields);
	expression_narrow_times(tree, &first, &last);

	bool matches = expression_matches(tree, packet, &fields);

	if (tree->depth > EXPRESSION_MAX_DEPTH || (matches && (first > NOW || last < NOW)))
		abort();
	/* Written out, a tree may pass the limits on length and parentheses, but no other. */
	if (expression_parse(text, NOW, &again, &fault)
		    ? !strstr(fault.message, "levels deep") && !strstr(fault.message, "longer than")
		    : expression_matches(again, packet, &fields) != matches)
		abort();
	expression_free(again);
	free(text);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	static const uint8_t tcp[40] = { 0x45, [9] = 6, [12] = 10, [15] = 1, [23] = 80, [33] = 2 };
	struct packet packet = { tcp, NOW, sizeof(tcp), sizeof(tcp), LINK_RAW };
	char *text = strndup((const char *)data, size);
	struct expression_error fault;
	struct expression *tree;
	struct error error;

	if (!expression_parse(text, NOW, &tree, &fault))
		check_tree(tree, &packet);
	else if (tree || fault.offset + fault.length > strlen(text))
		abort();
	else
		expression_error_explain(&fault, text, &error);
	expression_free(tree);
	free(text);
	return 0;
}
