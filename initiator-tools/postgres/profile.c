#include "initiator-tools/postgres/profile.h"

#include "access/relation.h"
#include "catalog/namespace.h"
#include "nodes/nodeFuncs.h"
#include "storage/lmgr.h"

#include "initiator-tools/postgres/overrides.h"

#define FIRST_CAPACITY 4

struct plan_walk {
	struct profile *profile;
	int parent;
	int bitmap_use; /* of the bitmap heap scan that the walk is under */
};

static bool is_blocking(const PlanState *state)
{
	switch (nodeTag(state)) {
	case T_HashState:
	case T_SortState:
		return true;
	case T_AggState:
		return ((Agg *)state->plan)->aggstrategy == AGG_PLAIN ||
		       ((Agg *)state->plan)->aggstrategy == AGG_HASHED;
	case T_SetOpState:
		return ((SetOp *)state->plan)->strategy == SETOP_HASHED;
	default:
		return false;
	}
}

bool profile_may_spill(const PlanState *state)
{
	switch (nodeTag(state)) {
	case T_AggState:
		return ((Agg *)state->plan)->aggstrategy == AGG_HASHED ||
		       ((Agg *)state->plan)->aggstrategy == AGG_MIXED;
	case T_CteScanState:
	case T_FunctionScanState:
	case T_HashJoinState:
	case T_IncrementalSortState:
	case T_MaterialState:
	case T_SortState:
	case T_TableFuncScanState:
	case T_WindowAggState:
	case T_WorkTableScanState:
		return true;
	default:
		return false;
	}
}

static void *resize(void *array, Size size)
{
	return array ? repalloc(array, size) : palloc(size);
}

static int add_node(struct profile *profile, PlanState *state, int parent, bool blocking)
{
	if (profile->node_count == profile->node_capacity) {
		int capacity = Max(FIRST_CAPACITY, 2 * profile->node_capacity);

		profile->nodes = resize(profile->nodes, capacity * sizeof(*profile->nodes));
		profile->operators =
			resize(profile->operators, capacity * sizeof(*profile->operators));
		profile->node_capacity = capacity;
	}
	profile->nodes[profile->node_count] =
		(struct profile_node){ .state = state, .use = PROFILE_NO_USE };
	profile->operators[profile->node_count] =
		(struct plan_operator){ .parent = parent, .blocking = blocking };
	return profile->node_count++;
}

static int add_use(struct profile *profile, struct use use)
{
	if (profile->use_count == profile->use_capacity) {
		profile->use_capacity = Max(FIRST_CAPACITY, 2 * profile->use_capacity);
		profile->uses = resize(profile->uses, profile->use_capacity * sizeof(use));
	}
	profile->uses[profile->use_count] = use;
	return profile->use_count++;
}

static int add_table(struct profile *profile, Relation table, enum plan_access access)
{
	if (!table || !RELKIND_HAS_STORAGE(table->rd_rel->relkind))
		return PROFILE_NO_USE;
	return add_use(
		profile,
		(struct use){
			.file = compat_relation_file(table),
			.database = table->rd_rel->relisshared ? InvalidOid : MyDatabaseId,
			.table = RelationGetRelid(table),
			.relation = RelationGetRelid(table),
			.pid = MyProcPid,
			.access = RelationUsesLocalBuffers(table) ? PLAN_ACCESS_TEMPORARY : access,
			.override = overrides_lookup(RelationGetRelid(table)),
		});
}

/* A plan that is only being explained has not opened its indexes. */
static void add_index(struct profile *profile, int table_use, Relation index)
{
	struct use use;

	if (table_use == PROFILE_NO_USE || !index)
		return;
	use = profile->uses[table_use];
	use.file = compat_relation_file(index);
	use.relation = RelationGetRelid(index);
	add_use(profile, use);
}

static int add_scanned(struct profile *profile, PlanState *state, enum plan_access access,
		       Relation index)
{
	int use = add_table(profile, ((ScanState *)state)->ss_currentRelation, access);

	add_index(profile, use, index);
	return use;
}

/* Returns the first use of the node. */
static int add_uses(struct profile *profile, PlanState *state)
{
	switch (nodeTag(state)) {
	case T_SeqScanState:
	case T_SampleScanState:
	case T_TidRangeScanState:
		return add_scanned(profile, state, PLAN_ACCESS_SEQUENTIAL, NULL);
	case T_IndexScanState:
		return add_scanned(profile, state, PLAN_ACCESS_RANDOM,
				   ((IndexScanState *)state)->iss_RelationDesc);
	case T_IndexOnlyScanState:
		return add_scanned(profile, state, PLAN_ACCESS_RANDOM,
				   ((IndexOnlyScanState *)state)->ioss_RelationDesc);
	case T_BitmapHeapScanState:
	case T_TidScanState:
		return add_scanned(profile, state, PLAN_ACCESS_RANDOM, NULL);
	default:
		return PROFILE_NO_USE;
	}
}

/* Changing rows reads pages at random: those of the indexes, and those with free space. */
static int add_target(struct profile *profile, ModifyTableState *state)
{
	Relation table = state->rootResultRelInfo->ri_RelationDesc;
	int use = add_table(profile, table, PLAN_ACCESS_RANDOM);

	if (use != PROFILE_NO_USE || table->rd_rel->relkind != RELKIND_PARTITIONED_TABLE)
		return use;
	/* Which partitions the rows go to is not known yet, so the parent stands for them. */
	return add_use(profile, (struct use){
					.database = MyDatabaseId,
					.table = RelationGetRelid(table),
					.relation = RelationGetRelid(table),
					.pid = MyProcPid,
					.access = PLAN_ACCESS_RANDOM,
					.override = overrides_lookup(RelationGetRelid(table)),
				});
}

static SubPlan *find_subplan(List *subplans, const PlanState *root)
{
	ListCell *cell;

	foreach(cell, subplans)
		if (lfirst_node(SubPlanState, cell)->planstate == root)
			return lfirst_node(SubPlanState, cell)->subplan;
	return NULL;
}

static bool visit(PlanState *state, struct plan_walk *above);

static bool visit_bitmap(PlanState *state, struct plan_walk *above)
{
	if (IsA(state, BitmapIndexScanState))
		add_index(above->profile, above->bitmap_use,
			  ((BitmapIndexScanState *)state)->biss_RelationDesc);
	return planstate_tree_walker(state, visit, above);
}

static bool visit(PlanState *state, struct plan_walk *above)
{
	struct profile *profile = above->profile;
	struct plan_walk walk = *above;
	bool interrupts = false;
	int use;

	/* A bitmap heap scan and the index scans that feed it are one operator, as an index scan.
	 */
	if (IsA(state, BitmapIndexScanState) || IsA(state, BitmapAndState) ||
	    IsA(state, BitmapOrState))
		return visit_bitmap(state, above);

	if (walk.parent != PLAN_NO_PARENT) {
		PlanState *caller = profile->nodes[walk.parent].state;
		SubPlan *once = find_subplan(caller->initPlan, state);
		SubPlan *each = find_subplan(caller->subPlan, state);

		if (once || (each && each->useHashTable))
			walk.parent = add_node(profile, NULL, walk.parent, true);
		interrupts = once || each || profile->nodes[above->parent].use != PROFILE_NO_USE;
	}
	use = IsA(state, ModifyTableState) ? add_target(profile, (ModifyTableState *)state)
					   : add_uses(profile, state);
	walk.parent = add_node(profile, state, walk.parent, is_blocking(state));
	walk.bitmap_use = use;
	profile->nodes[walk.parent].use = use;
	profile->nodes[walk.parent].interrupts_caller = interrupts;
	return planstate_tree_walker(state, visit, &walk);
}

void profile_plan(struct profile *profile, PlanState *root)
{
	struct plan_walk walk = { profile, PLAN_NO_PARENT, PROFILE_NO_USE };

	visit(root, &walk);
	plan_assign_levels(profile->operators, profile->node_count);
	for (int i = 0; i < profile->node_count; i++)
		if (profile->nodes[i].use != PROFILE_NO_USE)
			profile->uses[profile->nodes[i].use].level =
				Min(profile->operators[i].level, PG_UINT16_MAX);
}

/* Neither waits for a lock nor keeps one, so the command locks as it would without pg_dss. */
static void add_named(struct profile *profile, const RangeVar *name)
{
	Oid table = name ? RangeVarGetRelid(name, NoLock, true) : InvalidOid;
	Relation relation;

	if (!OidIsValid(table) || !ConditionalLockRelationOid(table, AccessShareLock))
		return;
	relation = try_relation_open(table, NoLock);
	if (relation) {
		add_table(profile, relation, PLAN_ACCESS_SEQUENTIAL);
		relation_close(relation, NoLock);
	}
	UnlockRelationOid(table, AccessShareLock);
}

void profile_command(struct profile *profile, Node *command)
{
	ListCell *cell;

	if (IsA(command, CopyStmt))
		add_named(profile, ((CopyStmt *)command)->relation);
	else if (IsA(command, IndexStmt))
		add_named(profile, ((IndexStmt *)command)->relation);
	else if (IsA(command, ClusterStmt))
		add_named(profile, ((ClusterStmt *)command)->relation);
	else if (IsA(command, VacuumStmt))
		foreach(cell, ((VacuumStmt *)command)->rels)
			add_named(profile, lfirst_node(VacuumRelation, cell)->relation);
}

bool profile_is_bulk(const Node *command)
{
	switch (nodeTag(command)) {
	case T_AlterDatabaseStmt:
	case T_AlterTableMoveAllStmt:
	case T_AlterTableStmt:
	case T_ClusterStmt:
	case T_CopyStmt:
	case T_CreatedbStmt:
	case T_CreateTableAsStmt:
	case T_IndexStmt:
	case T_RefreshMatViewStmt:
	case T_ReindexStmt:
	case T_VacuumStmt:
		return true;
	default:
		return false;
	}
}
