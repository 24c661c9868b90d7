/* Plans for names, Community IDs and lists. */
#include "capture/expression/flow_set.h"
#include "capture/expression/list.h"
#include "capture/query/planner.h"

/* Beyond this many, a list is not worth its memory and all packets are read. */
#define MAX_KEYS (1U << 21)
/* So many flows are also looked up by their ends, which segments without flow keys have. */
#define FEW_FLOWS 20000U

/* For the names that end as this one does after its first label. NULL if it has only one. */
static struct plan *plan_suffix(struct planner *planner, const char *name)
{
	const char *end = name + strlen(name);
	const char *suffix = NULL;
	const char *dot = end;

	for (int labels = 0; labels < KEY_SUFFIX_LABELS && (dot = memrchr(name, '.', dot - name));
	     labels++)
		suffix = dot + 1;
	return suffix ? planner_key(planner, KEY_NAME, key_hash_suffix(suffix, end - suffix), name,
				    NULL)
		      : NULL;
}

static struct plan *plan_name(struct planner *planner, const char *name)
{
	planner->vital_kinds |= 1U << KEY_NAME;
	if (name_suffix_of(name))
		return plan_suffix(planner, name);
	return planner_key(planner, KEY_NAME, key_hash_name(name, strlen(name)), name, NULL);
}

static struct plan *or_unfinished(struct planner *planner, struct plan *names)
{
	return planner_join(planner, PLAN_OR, names,
			    planner_key(planner, KEY_NAME, key_hash_unfinished(),
					"any in an unfinished message", NULL));
}

static struct plan *plan_id(struct planner *planner, const struct community_id *id)
{
	char text[COMMUNITY_ID_TEXT_SIZE];

	planner->vital_kinds |= 1U << KEY_FLOW;
	return planner_key(planner, KEY_FLOW, key_hash_flow(*id), community_id_format(id, text),
			   NULL);
}

static struct plan *plan_tuple(struct planner *planner, const struct flow_tuple *tuple,
			       bool with_ends)
{
	struct plan *all = NULL;

	for (int end = 0; end < 2 && with_ends; end++) {
		if (tuple->flags & LAYER_HAS_PORTS)
			all = planner_join(planner, PLAN_AND, all,
					   planner_key(planner, KEY_PORT,
						       key_hash_port(tuple->ports[end]), "", NULL));
		all = planner_join(planner, PLAN_AND, all,
				   plan_net(planner, tuple->ends[end], 128));
	}
	return planner_join(
		planner, PLAN_AND, all,
		planner_key(planner, KEY_FLOW, key_hash_flow(community_id_of(tuple)), "", NULL));
}

/* An OR of many terms, which is shown as their number. */
static struct plan *start_bulk(struct planner *planner, size_t count, const char *what)
{
	char label[80];

	snprintf(label, sizeof(label), "any of %zu %s", count, what);
	planner->in_bulk = true;
	return planner_step(planner, PLAN_OR, label);
}

/* A term that rules nothing out does the same to the whole. */
static struct plan *add_to_bulk(struct planner *planner, struct plan *bulk, struct plan *term)
{
	if (!term || planner->key_count > MAX_KEYS) {
		plan_destroy(term);
		plan_destroy(bulk);
		return NULL;
	}
	term->sibling = bulk->children;
	bulk->children = term;
	return bulk;
}

static struct plan *plan_flows(struct planner *planner, const struct flow_set *flows)
{
	const struct flow_set_row *rows = flows->rows.rows;
	struct plan *bulk = start_bulk(planner, flows->rows.count, "flows");

	for (uint32_t i = 0; i < flows->rows.count && bulk; i++)
		bulk = add_to_bulk(
			planner, bulk,
			plan_tuple(planner, &rows[i].tuple, flows->rows.count <= FEW_FLOWS));
	planner->in_bulk = false;
	return bulk;
}

/*
 * Among so many entries, some pass any signature by chance. A name's suffix and a host's network
 * are indexed with it, so testing those too rules most such entries out. They are tested second.
 */
static struct plan *plan_entry(struct planner *planner, const struct list_entry *entry, bool twice)
{
	struct plan *second = NULL;

	if (twice && entry->name && !name_suffix_of(entry->name))
		second = plan_suffix(planner, entry->name);
	else if (twice && !entry->name && entry->prefix_length == 128)
		second =
			plan_net(planner, entry->address, key_prefix_length(&entry->address, true));
	return planner_join(planner, PLAN_AND, second,
			    entry->name ? plan_name(planner, entry->name)
					: plan_net(planner, entry->address, entry->prefix_length));
}

/* Of either the names or the networks of a list. */
static struct plan *plan_entries(struct planner *planner, const struct indicator_list *list,
				 bool names)
{
	const struct list_entry *entries = list->entries.data;
	size_t count = ARRAY_COUNT(&list->entries, *entries);
	struct plan *bulk = start_bulk(planner, names ? list->name_count : count - list->name_count,
				       names ? "listed names" : "listed addresses and networks");

	for (size_t i = 0; i < count && bulk; i++) {
		const struct list_entry *entry = &entries[i];

		if (names == (entry->name != NULL))
			bulk = add_to_bulk(planner, bulk,
					   plan_entry(planner, entry, count <= MAX_KEYS / 8));
	}
	planner->in_bulk = false;
	return bulk;
}

/* Unlike planner_join(), this takes NULL as a plan that rules nothing out. */
static struct plan *either(struct planner *planner, struct plan *one, struct plan *other)
{
	if (one && other)
		return planner_join(planner, PLAN_OR, one, other);
	plan_destroy(one);
	plan_destroy(other);
	return NULL;
}

static struct plan *plan_carriers(struct planner *planner, const struct expression *leaf)
{
	if (leaf->kind == EXPRESSION_COMMUNITY_ID)
		return plan_id(planner, &leaf->community.id);

	struct plan *names = leaf->kind == EXPRESSION_NAME
				     ? plan_name(planner, leaf->name)
				     : plan_entries(planner, leaf->list, true);

	return names ? or_unfinished(planner, names) : NULL;
}

struct plan *plan_flow_test(struct planner *planner, const struct expression *leaf)
{
	if (leaf->kind != EXPRESSION_LISTED)
		return leaf->flows ? plan_flows(planner, leaf->flows)
				   : plan_carriers(planner, leaf);
	if (!leaf->list || (leaf->list->name_count && !leaf->flows))
		return NULL;

	struct plan *networks = plan_entries(planner, leaf->list, false);

	return leaf->flows ? either(planner, networks, plan_flows(planner, leaf->flows)) : networks;
}

static struct plan *add_carriers(struct planner *planner, const struct expression *expression,
				 struct plan *sum)
{
	for (size_t i = 0; i < expression->child_count && sum; i++)
		sum = add_carriers(planner, expression->children[i], sum);
	if (!sum || expression->child_count || !expression_follows_flows(expression))
		return sum;
	return add_to_bulk(planner, sum, plan_carriers(planner, expression));
}

int plan_create_for_carriers(const struct expression *expression, struct plan **plan)
{
	struct planner planner = { 0 };
	struct plan *sum = planner_step(&planner, PLAN_OR, "");

	return planner_finish(&planner, add_carriers(&planner, expression, sum), plan);
}
