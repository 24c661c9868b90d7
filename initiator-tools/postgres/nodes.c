#include "initiator-tools/postgres/nodes.h"

#include "executor/hashjoin.h"
#include "utils/tuplestore.h"

#include "classifier/class.h"
#include "initiator-tools/postgres/hint_limiter.h"
#include "initiator-tools/postgres/wal_guard.h"

static struct statement *running;

static void install(struct statement *statement);

/* Rewinding a cursor can run a subplan outside of nodes_enter(). Such a node has no step. */
static inline struct node_step step_of(const PlanState *node)
{
	if (unlikely(!running || running->executor != node->state))
		return (struct node_step){ .io_class = CLASS_NONE };
	return running->steps[node->plan->plan_node_id];
}

static void review(void)
{
	bool changed;

	limiter_review();
	if (!running)
		return;
	changed = statement_classify(running, false);
	if (!running->spilled && pgBufferUsage.temp_blks_written > running->temp_blocks_before)
		changed = running->spilled = true;
	if (changed)
		install(running);
}

static bool on_disk(Tuplestorestate *store)
{
	return store && !tuplestore_in_memory(store);
}

/* Whether the node's next row may come from a temporary file, and not from its input. */
static bool reads_spill(PlanState *node)
{
	switch (nodeTag(node)) {
	case T_AggState:
		return ((AggState *)node)->table_filled && ((AggState *)node)->hash_ever_spilled;
	case T_CteScanState:
		return on_disk(((CteScanState *)node)->leader->cte_table);
	case T_HashJoinState:
		return ((HashJoinState *)node)->hj_HashTable &&
		       ((HashJoinState *)node)->hj_HashTable->nbatch > 1 &&
		       (((HashJoinState *)node)->hj_HashTable->curbatch != 0 ||
			((HashJoinState *)node)->hj_HashTable->parallel_state);
	case T_MaterialState:
		return on_disk(((MaterialState *)node)->tuplestorestate);
	case T_WindowAggState:
		return on_disk(((WindowAggState *)node)->buffer);
	default:
		return profile_may_spill(node);
	}
}

static TupleTableSlot *run_instrumented(PlanState *node)
{
	TupleTableSlot *row;

	InstrStartNode(node->instrument);
	row = node->ExecProcNodeReal(node);
	InstrStopNode(node->instrument, TupIsNull(row) ? 0.0 : 1.0);
	return row;
}

static pg_noinline TupleTableSlot *run_any(PlanState *node)
{
	uint8 caller = limiter.applied;
	TupleTableSlot *row;
	struct node_step step;

	check_stack_depth();
	if (limiter_review_due())
		review();
	step = step_of(node);
	if (step.io_class != CLASS_NONE)
		limiter_enter(step.io_class);
	else if (running && running->spilled && reads_spill(node))
		limiter_enter(CLASS_TEMP);

	row = node->instrument ? run_instrumented(node) : node->ExecProcNodeReal(node);

	if (step.interrupts_caller)
		limiter_enter(caller);
	else if (TupIsNull(row) && running && running->spilled && !node->plan->allParam)
		limiter_enter(
			CLASS_TEMP); /* with its input at an end, a consumer turns to its files */
	return row;
}

/* These two run once a row, so they come down to a few loads and a jump. */
static TupleTableSlot *run_sequential(PlanState *node)
{
	if (unlikely(!limiter_satisfies(CLASS_SEQUENTIAL) || limiter_review_due()))
		return run_any(node);
	return node->ExecProcNodeReal(node);
}

static TupleTableSlot *run_reader(PlanState *node)
{
	/* Without credit every class is satisfied; asking that first saves looking up the step. */
	bool satisfied = likely(limiter.satisfied == LIMITER_SUSPENDED) ||
			 limiter_satisfies(step_of(node).io_class);

	if (unlikely(!satisfied || limiter_review_due()))
		return run_any(node);
	return node->ExecProcNodeReal(node);
}

static ExecProcNodeMtd choose(const struct statement *statement, const PlanState *node)
{
	struct node_step step = statement->steps[node->plan->plan_node_id];

	if (step.interrupts_caller || (statement->spilled && profile_may_spill(node)))
		return run_any;
	/* These can spill without a scan beneath them to notice. */
	if (IsA(node, FunctionScanState) || IsA(node, WorkTableScanState))
		return run_any;
	if (step.io_class == CLASS_NONE)
		return NULL;
	if (statement->spilled || node->instrument || IsA(node, ModifyTableState))
		return run_any;
	return step.io_class == CLASS_SEQUENTIAL ? run_sequential : run_reader;
}

static void install(struct statement *statement)
{
	for (int i = 0; i < statement->profile.node_count; i++) {
		PlanState *node = statement->profile.nodes[i].state;
		ExecProcNodeMtd wrapper = node ? choose(statement, node) : NULL;

		if (wrapper)
			node->ExecProcNode = wrapper;
	}
}

struct nodes_frame nodes_enter(struct statement *statement)
{
	struct nodes_frame frame = { running, limiter.applied };
	bool first = statement->ranked_at == 0;

	if (!running)
		wal_guard_begin(statement->is_long && !statement->writes ? limiter_reapply : NULL);
	if (statement->writes) {
		wal_guard_expect();
		limiter_reapply();
	}
	if (first && statement->is_long)
		limiter_prime();
	if (statement_classify(statement, first && statement->is_long))
		install(statement);
	running = statement;
	return frame;
}

void nodes_leave(struct nodes_frame frame)
{
	running = frame.statement;
	if (!running)
		wal_guard_end();
	limiter_enter(frame.io_class);
}
