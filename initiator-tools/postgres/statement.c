#include "initiator-tools/postgres/statement.h"

#include "access/parallel.h"
#include "utils/memutils.h"

#include "classifier/class.h"
#include "common/clock.h"
#include "initiator-tools/postgres/status.h"

/* In the planner's units: about a millisecond in memory, or a hundred pages from disk. */
#define LONG_STATEMENT_COST 100.0
#define OTHERS_LIFETIME_NS (100 * NS_PER_MS)
#define FEW_USES 32

static dlist_head statements = DLIST_STATIC_INIT(statements);

/* The probes of other back ends. */
static struct {
	MemoryContext memory;
	struct plan_ranking ranking;
	uint64 read_at, readings;
} others;

/* A parallel worker sees only part of the plan. Its leader has published the true levels. */
static void publish(void)
{
	dlist_iter item;

	if (IsParallelWorker())
		return;
	registry_begin_update();
	dlist_foreach(item, &statements)
	{
		struct profile *profile =
			&dlist_container(struct statement, link, item.cur)->profile;

		registry_add(profile->uses, profile->use_count);
	}
	registry_end_update();
}

static void end(void *argument)
{
	struct statement *statement = argument;

	dlist_delete(&statement->link);
	if (statement->profile.use_count)
		publish();
}

static void begin(struct statement *statement)
{
	statement->on_end = (MemoryContextCallback){ .func = end, .arg = statement };
	MemoryContextRegisterResetCallback(CurrentMemoryContext, &statement->on_end);
	dlist_push_head(&statements, &statement->link);
	if (statement->profile.use_count)
		publish();
	if (statement->is_long)
		status_wake_worker();
}

static void make_steps(struct statement *statement)
{
	const struct profile *profile = &statement->profile;

	for (int i = 0; i < profile->node_count; i++)
		if (profile->nodes[i].state)
			statement->step_count =
				Max(statement->step_count,
				    profile->nodes[i].state->plan->plan_node_id + 1);
	statement->steps = palloc0(statement->step_count * sizeof(struct node_step));
}

struct statement *statement_for_query(QueryDesc *query)
{
	struct statement *statement;
	MemoryContext caller;
	dlist_iter item;

	dlist_foreach(item, &statements)
	{
		statement = dlist_container(struct statement, link, item.cur);
		if (statement->executor == query->estate)
			return statement;
	}
	caller = MemoryContextSwitchTo(query->estate->es_query_cxt);
	statement = palloc(sizeof(*statement));
	*statement = (struct statement){
		.executor = query->estate,
		.is_long = query->planstate->plan->total_cost >= LONG_STATEMENT_COST,
		.writes = query->operation != CMD_SELECT || query->plannedstmt->hasModifyingCTE ||
			  query->plannedstmt->rowMarks,
		.temp_blocks_before = pgBufferUsage.temp_blks_written,
	};
	profile_plan(&statement->profile, query->planstate);
	if (status_wants_hints())
		make_steps(statement);
	begin(statement);
	MemoryContextSwitchTo(caller);
	return statement;
}

void statement_for_command(Node *command, MemoryContext memory)
{
	MemoryContext caller = MemoryContextSwitchTo(memory);
	struct statement *statement = palloc0(sizeof(*statement));

	statement->is_long = true;
	profile_command(&statement->profile, command);
	begin(statement);
	MemoryContextSwitchTo(caller);
}

static void read_others(bool exact)
{
	uint64 now = clock_read_ns(CLOCK_MONOTONIC_COARSE);
	MemoryContext caller;
	struct use *uses;
	int count;

	if (!exact && others.readings && now - others.read_at < OTHERS_LIFETIME_NS)
		return;
	if (!others.memory)
		others.memory = AllocSetContextCreate(TopMemoryContext, "pg_dss ranking",
						      ALLOCSET_SMALL_SIZES);
	others.ranking.count = 0;
	MemoryContextReset(others.memory);
	caller = MemoryContextSwitchTo(others.memory);
	uses = registry_copy(false, &count);
	others.ranking = use_rank(uses, count);
	pfree(uses);
	MemoryContextSwitchTo(caller);
	others.read_at = now;
	others.readings++;
}

static int count_own_uses(void)
{
	dlist_iter item;
	int count = 0;

	dlist_foreach(item, &statements) count +=
		dlist_container(struct statement, link, item.cur)->profile.use_count;
	return count;
}

/* In a parallel worker, only statements nested in the leader's count. The leader's is the last. */
static struct plan_ranking rank_own(struct plan_probe *probes)
{
	size_t count = 0;
	dlist_iter item;

	dlist_foreach(item, &statements)
	{
		struct profile *profile =
			&dlist_container(struct statement, link, item.cur)->profile;

		if (!IsParallelWorker() || dlist_has_next(&statements, item.cur))
			count += use_list_probes(profile->uses, profile->use_count, probes + count);
	}
	return plan_rank(probes, count);
}

bool statement_classify(struct statement *statement, bool exact)
{
	const struct profile *profile = &statement->profile;
	struct plan_probe few[FEW_USES], *probes = few;
	struct plan_ranking rankings[2];
	int use_count;

	read_others(exact);
	if (statement->ranked_at == others.readings)
		return false;
	statement->ranked_at = others.readings;

	use_count = count_own_uses();
	if (use_count > FEW_USES)
		probes = palloc(use_count * sizeof(*probes));
	rankings[0] = rank_own(probes);
	rankings[1] = others.ranking;
	for (int i = 0; i < profile->node_count; i++) {
		const struct profile_node *node = &profile->nodes[i];
		struct node_step *step;

		if (!node->state)
			continue;
		step = &statement->steps[node->state->plan->plan_node_id];
		step->interrupts_caller = node->interrupts_caller;
		if (node->use != PROFILE_NO_USE)
			step->io_class = use_class(&profile->uses[node->use], rankings, 2);
	}
	if (probes != few)
		pfree(probes);
	return true;
}
