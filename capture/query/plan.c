#include <errno.h>

#include "capture/query/planner.h"
#include "common/macros.h"

/* A small net or range of ports is looked up as its members: 2^bits of them at most. */
#define MAX_SPREAD_BITS 3
/* In a list, one net without keys would have everything read. */
#define MAX_LISTED_SPREAD_BITS 8
#define LABEL_SIZE 320

void plan_destroy(struct plan *plan)
{
	while (plan) {
		struct plan *sibling = plan->sibling;

		plan_destroy(plan->children);
		free(plan);
		plan = sibling;
	}
}

struct plan *planner_step(struct planner *planner, enum plan_kind kind, const char *label)
{
	struct plan *plan = calloc(1, sizeof(*plan) + strlen(label) + 1);

	if (!plan) {
		planner->failed = true;
		return NULL;
	}
	plan->kind = kind;
	memcpy(plan->label, label, strlen(label) + 1);
	return plan;
}

struct plan *planner_key(struct planner *planner, enum key_kind kind, uint64_t hash,
			 const char *first, const char *second)
{
	char label[LABEL_SIZE];
	struct plan *plan;

	*label = '\0';
	if (!planner->in_bulk)
		snprintf(label, sizeof(label), "%s(%s%s%s)", key_kind_name(kind), first,
			 second ? ", " : "", second ? second : "");
	plan = planner_step(planner, PLAN_KEY, label);
	if (plan) {
		plan->key = (struct key){ kind, hash };
		plan->number = planner->key_count++;
	}
	return plan;
}

/* Hosts get the most bits and rule out the most. A composite only refines its parts. */
static int rank_of(const struct plan *plan)
{
	static const int ranks[KEY_KINDS] = {
		[KEY_NAME] = 0, [KEY_FLOW] = 0, [KEY_HOST] = 0,	     [KEY_NET] = 1,
		[KEY_TAG] = 2,	[KEY_PORT] = 3, [KEY_HOST_HOST] = 4, [KEY_HOST_PORT] = 5
	};

	if (plan->kind == PLAN_KEY)
		return ranks[plan->key.kind];
	return plan->children ? rank_of(plan->children) : 0;
}

struct plan *planner_join(struct planner *planner, enum plan_kind kind, struct plan *sum,
			  struct plan *term)
{
	struct plan **link;

	if (!sum || !term)
		return sum ? sum : term;
	if (sum->kind != kind || *sum->label) {
		struct plan *parent = planner_step(planner, kind, "");

		if (!parent) {
			plan_destroy(term);
			return sum;
		}
		parent->children = sum;
		sum = parent;
	}
	link = &sum->children;
	while (*link && !planner->in_bulk && rank_of(*link) <= rank_of(term))
		link = &(*link)->sibling;
	term->sibling = *link;
	*link = term;
	return sum;
}

static struct plan *plan_prefix(struct planner *planner, const struct address *address,
				unsigned int length)
{
	char text[ADDRESS_TEXT_SIZE + 8] = "";
	size_t end = planner->in_bulk ? 0 : strlen(address_format(address, text));

	if (length == 128)
		return planner_key(planner, KEY_HOST, key_hash_host(address), text, NULL);
	snprintf(text + end, sizeof(text) - end, "/%u",
		 address_is_ipv4(address) ? length - ADDRESS_IPV4_PREFIX : length);
	return planner_key(planner, KEY_NET, key_hash_net(address, length), text, NULL);
}

struct plan *plan_net(struct planner *planner, struct address address, unsigned int length)
{
	const unsigned int indexed[] = { 128, key_prefix_length(&address, true),
					 key_prefix_length(&address, false) };
	struct plan *sum = NULL;

	/* Such a net may take in IPv4's addresses, which are indexed under other prefixes. */
	if (!address.words[0] && length < (address_is_ipv4(&address) ? ADDRESS_IPV4_PREFIX : 128))
		return NULL;
	for (size_t i = 0; i < ARRAY_LENGTH(indexed); i++) {
		unsigned int count = 1U << MIN(indexed[i] - MIN(length, indexed[i]), 16);
		bool is_last_resort = planner->in_bulk && i + 1 == ARRAY_LENGTH(indexed);
		uint8_t *last = &address.bytes[indexed[i] / 8 - 1];

		if (count > 1U << (is_last_resort ? MAX_LISTED_SPREAD_BITS : MAX_SPREAD_BITS))
			continue;
		memset(last + 1, 0, sizeof(address) - indexed[i] / 8);
		*last &= ~(count - 1);
		for (unsigned int member = 0; member < count; member++, ++*last)
			sum = planner_join(planner, PLAN_OR, sum,
					   plan_prefix(planner, &address, indexed[i]));
		break;
	}
	return sum;
}

static struct plan *plan_ports(struct planner *planner, const struct expression *leaf)
{
	struct plan *sum = NULL;

	if (leaf->port.high - leaf->port.low >= 1 << MAX_SPREAD_BITS)
		return NULL;
	for (unsigned int port = leaf->port.low; port <= leaf->port.high; port++) {
		char text[12];

		snprintf(text, sizeof(text), "%u", port);
		sum = planner_join(planner, PLAN_OR, sum,
				   planner_key(planner, KEY_PORT, key_hash_port(port), text, NULL));
	}
	return sum;
}

static struct plan *plan_tag(struct planner *planner, const struct expression *leaf)
{
	const char *name = packet_feature_name(leaf->feature.feature);
	char value[12];

	snprintf(value, sizeof(value), "%u", leaf->feature.value);
	return planner_key(planner, KEY_TAG,
			   key_hash_tag(leaf->feature.feature, leaf->feature.value),
			   name ? name : "", value);
}

/* The first hosts and port that a conjunction asks for. */
struct parts {
	const struct address *hosts[2];
	const struct expression *port;
};

static void find_parts(const struct expression *expression, struct parts *parts)
{
	for (size_t i = 0; expression->kind == EXPRESSION_AND && i < expression->child_count; i++)
		find_parts(expression->children[i], parts);
	if (expression->kind == EXPRESSION_PORT && expression->port.low == expression->port.high &&
	    !parts->port)
		parts->port = expression;
	if (expression->kind != EXPRESSION_NET || expression->net.prefix_length < 128)
		return;
	if (!parts->hosts[0])
		parts->hosts[0] = &expression->net.address;
	else if (!parts->hosts[1] && !address_equal(parts->hosts[0], &expression->net.address))
		parts->hosts[1] = &expression->net.address;
}

static struct plan *plan_composite(struct planner *planner, enum key_kind kind, uint64_t hash,
				   const struct address *host, const char *other)
{
	char text[ADDRESS_TEXT_SIZE];
	struct plan *paired = planner_key(planner, kind, hash, address_format(host, text), other);

	return planner_join(planner, PLAN_OR, paired,
			    planner_key(planner, kind, key_hash_layered(kind, key_hash_host(host)),
					text, "any in a tunnel"));
}

static struct plan *add_composites(struct planner *planner, const struct expression *conjunction,
				   struct plan *sum)
{
	struct parts parts = { 0 };
	char text[ADDRESS_TEXT_SIZE];

	find_parts(conjunction, &parts);
	if (parts.hosts[1])
		sum = planner_join(planner, PLAN_AND, sum,
				   plan_composite(planner, KEY_HOST_HOST,
						  key_hash_host_host(key_hash_host(parts.hosts[0]),
								     key_hash_host(parts.hosts[1])),
						  parts.hosts[0],
						  address_format(parts.hosts[1], text)));
	if (parts.hosts[0] && parts.port) {
		snprintf(text, sizeof(text), "%u", parts.port->port.low);
		sum = planner_join(planner, PLAN_AND, sum,
				   plan_composite(planner, KEY_HOST_PORT,
						  key_hash_host_port(key_hash_host(parts.hosts[0]),
								     parts.port->port.low),
						  parts.hosts[0], text));
	}
	return sum;
}

static struct plan *plan_for(struct planner *planner, const struct expression *expression,
			     bool negated);

static struct plan *plan_children(struct planner *planner, const struct expression *parent,
				  bool negated)
{
	bool all = (parent->kind == EXPRESSION_AND) != negated;
	struct plan *sum = NULL;

	/* A name need not be in the same summary as anything else, so it is tested alone. */
	for (size_t i = 0; all && planner->for_summaries && i < parent->child_count; i++)
		if (expression_follows_flows(parent->children[i]) &&
		    (sum = plan_for(planner, parent->children[i], negated)))
			return sum;
	for (size_t i = 0; i < parent->child_count; i++) {
		struct plan *term = plan_for(planner, parent->children[i], negated);

		if (!term && !all) {
			plan_destroy(sum);
			return NULL;
		}
		sum = planner_join(planner, all ? PLAN_AND : PLAN_OR, sum, term);
	}
	return all && !negated ? add_composites(planner, parent, sum) : sum;
}

static struct plan *plan_for(struct planner *planner, const struct expression *expression,
			     bool negated)
{
	if (expression->kind == EXPRESSION_NOT)
		return plan_for(planner, expression->children[0], !negated);
	if (expression->kind == EXPRESSION_AND || expression->kind == EXPRESSION_OR)
		return plan_children(planner, expression, negated);
	/* A signature cannot show that a key is missing from a packet. */
	if (negated)
		return NULL;
	if (expression_confines(expression))
		return plan_for(planner, expression->children[0], false);
	if (expression->kind == EXPRESSION_NET)
		return plan_net(planner, expression->net.address, expression->net.prefix_length);
	if (expression->kind == EXPRESSION_PORT)
		return plan_ports(planner, expression);
	if (expression->kind == EXPRESSION_FEATURE && expression->feature.has_value)
		return plan_tag(planner, expression);
	if (expression->kind == EXPRESSION_NAME || expression->kind == EXPRESSION_COMMUNITY_ID ||
	    expression->kind == EXPRESSION_LISTED)
		return plan_flow_test(planner, expression);
	return NULL;
}

int planner_finish(const struct planner *planner, struct plan *made, struct plan **plan)
{
	if (made) {
		made->key_count = planner->key_count;
		made->vital_kinds = planner->vital_kinds;
	}
	*plan = planner->failed ? NULL : made;
	if (planner->failed)
		plan_destroy(made);
	return planner->failed ? -ENOMEM : 0;
}

int plan_create(const struct expression *expression, struct plan **plan)
{
	struct planner planner = { 0 };

	return planner_finish(&planner, plan_for(&planner, expression, false), plan);
}

int plan_create_for_summaries(const struct expression *expression, struct plan **plan)
{
	struct planner planner = { .for_summaries = true };

	return planner_finish(&planner, plan_for(&planner, expression, false), plan);
}

uint32_t plan_key_count(const struct plan *plan)
{
	return plan ? plan->key_count : 0;
}

uint32_t plan_vital_kinds(const struct plan *plan)
{
	return plan ? plan->vital_kinds : 0;
}

static int test_key(const struct plan *plan, const struct key_tester *tester,
		    struct member_set *members, struct error *error)
{
	int result = 0;

	if (tester->above && !members_has(tester->above[plan->number], tester->place))
		*members = (struct member_set){ 0 };
	else
		result = tester->test(tester->context, plan->key, members, error);
	if (tester->verdicts)
		tester->verdicts[plan->number] = *members;
	return result;
}

int plan_narrow(const struct plan *plan, const struct key_tester *tester,
		struct member_set *members, struct error *error)
{
	struct member_set found = { 0 };
	int result = 0;

	if (!plan || !members_any(*members))
		return 0;
	if (plan->kind == PLAN_KEY)
		return test_key(plan, tester, members, error);
	for (const struct plan *child = plan->children; child && !result; child = child->sibling) {
		struct member_set open =
			tester->verdicts ? *members : members_without(*members, found);

		result = plan_narrow(child, tester, &open, error);
		if (plan->kind == PLAN_AND)
			*members = open;
		else
			found = members_or(found, open);
	}
	if (plan->kind == PLAN_OR)
		*members = found;
	return result;
}

bool plan_allows(const struct plan *plan, const struct probes *probes, uint32_t width,
		 const uint8_t *slices)
{
	if (!plan || !width)
		return true;
	if (plan->kind == PLAN_KEY)
		return signature_top_test(slices, width, plan->key.hash,
					  probes->of[plan->key.kind]);
	for (const struct plan *child = plan->children; child; child = child->sibling)
		if (plan_allows(child, probes, width, slices) == (plan->kind == PLAN_OR))
			return plan->kind == PLAN_OR;
	return plan->kind == PLAN_AND;
}

void plan_print(const struct plan *plan, FILE *file)
{
	fputs(plan->label, file);
	for (const struct plan *child = *plan->label ? NULL : plan->children; child;
	     child = child->sibling) {
		if (child->children)
			fputc('(', file);
		plan_print(child, file);
		if (child->children)
			fputc(')', file);
		if (child->sibling)
			fputs(plan->kind == PLAN_AND ? " and " : " or ", file);
	}
}
