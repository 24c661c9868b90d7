/* pg_dss_explain(): a query's plan with the level and class of each node. */
#include "initiator-tools/postgres/compat.h"

#include "utils/builtins.h"
#include "utils/snapmgr.h"

#include "classifier/class.h"
#include "initiator-tools/postgres/profile.h"

PG_FUNCTION_INFO_V1(pg_dss_explain);

static const struct {
	NodeTag tag;
	const char *name;
} node_names[] = {
	{ T_Agg, "Aggregate" },
	{ T_Append, "Append" },
	{ T_BitmapHeapScan, "Bitmap Heap Scan" },
	{ T_CteScan, "CTE Scan" },
	{ T_CustomScan, "Custom Scan" },
	{ T_ForeignScan, "Foreign Scan" },
	{ T_FunctionScan, "Function Scan" },
	{ T_Gather, "Gather" },
	{ T_GatherMerge, "Gather Merge" },
	{ T_Group, "Group" },
	{ T_Hash, "Hash" },
	{ T_HashJoin, "Hash Join" },
	{ T_IncrementalSort, "Incremental Sort" },
	{ T_IndexOnlyScan, "Index Only Scan" },
	{ T_IndexScan, "Index Scan" },
	{ T_Limit, "Limit" },
	{ T_LockRows, "LockRows" },
	{ T_Material, "Materialize" },
	{ T_Memoize, "Memoize" },
	{ T_MergeAppend, "Merge Append" },
	{ T_MergeJoin, "Merge Join" },
	{ T_ModifyTable, "Modify Table" },
	{ T_NamedTuplestoreScan, "Named Tuplestore Scan" },
	{ T_NestLoop, "Nested Loop" },
	{ T_ProjectSet, "ProjectSet" },
	{ T_RecursiveUnion, "Recursive Union" },
	{ T_Result, "Result" },
	{ T_SampleScan, "Sample Scan" },
	{ T_SeqScan, "Seq Scan" },
	{ T_SetOp, "SetOp" },
	{ T_Sort, "Sort" },
	{ T_SubqueryScan, "Subquery Scan" },
	{ T_TableFuncScan, "Table Function Scan" },
	{ T_TidRangeScan, "Tid Range Scan" },
	{ T_TidScan, "Tid Scan" },
	{ T_Unique, "Unique" },
	{ T_ValuesScan, "Values Scan" },
	{ T_WindowAgg, "WindowAgg" },
	{ T_WorkTableScan, "WorkTable Scan" },
};

static const char *node_name(const PlanState *state)
{
	if (!state)
		return "Subplan, run once";
	for (size_t i = 0; i < lengthof(node_names); i++)
		if (node_names[i].tag == nodeTag(state->plan))
			return node_names[i].name;
	return "Other";
}

static char *indented_name(const struct profile *profile, int node)
{
	int depth = 0;

	for (int i = node; profile->operators[i].parent != PLAN_NO_PARENT; depth++)
		i = profile->operators[i].parent;
	return psprintf("%*s%s", 2 * depth, "", node_name(profile->nodes[node].state));
}

static void add_rows(ReturnSetInfo *result, const struct profile *profile)
{
	int count;
	struct use *running = registry_copy(true, &count);
	struct plan_ranking rankings[] = {
		use_rank(profile->uses, profile->use_count),
		use_rank(running, count),
	};

	for (int i = 0; i < profile->node_count; i++) {
		const struct profile_node *node = &profile->nodes[i];
		const struct use *use =
			node->use == PROFILE_NO_USE ? NULL : &profile->uses[node->use];
		bool spills = node->state && profile_may_spill(node->state);
		uint8 alone = use ? use_class(use, rankings, 1) : CLASS_TEMP;
		uint8 now = use ? use_class(use, rankings, 2) : CLASS_TEMP;
		Datum values[] = {
			CStringGetTextDatum(indented_name(profile, i)),
			ObjectIdGetDatum(use ? use->table : InvalidOid),
			Int32GetDatum(profile->operators[i].level),
			CStringGetTextDatum(class_name(alone)),
			CStringGetTextDatum(class_name(now)),
		};
		bool nulls[] = { false, !use, false, !use && !spills, !use && !spills };

		tuplestore_putvalues(result->setResult, result->setDesc, values, nulls);
	}
}

static void explain(ReturnSetInfo *result, Query *parsed, const char *source)
{
	struct profile profile = { 0 };
	QueryDesc *query;

	if (parsed->commandType == CMD_UTILITY)
		ereport(ERROR, errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
			errmsg("pg_dss_explain takes SELECT, INSERT, UPDATE, DELETE or MERGE"));
	query = CreateQueryDesc(pg_plan_query(parsed, source, CURSOR_OPT_PARALLEL_OK, NULL), source,
				GetActiveSnapshot(), InvalidSnapshot, None_Receiver, NULL, NULL, 0);
	/* This checks the caller's privileges, as EXPLAIN does. */
	ExecutorStart(query, EXEC_FLAG_EXPLAIN_ONLY);
	profile_plan(&profile, query->planstate);
	add_rows(result, &profile);
	ExecutorEnd(query);
	FreeQueryDesc(query);
}

/* A position in an error counts from the start of the argument, not of the calling query. */
static void point_into_source(void *source)
{
	int position = geterrposition();

	if (position > 0) {
		errposition(0);
		internalerrposition(position);
		internalerrquery(source);
	}
}

Datum pg_dss_explain(PG_FUNCTION_ARGS)
{
	char *source = text_to_cstring(PG_GETARG_TEXT_PP(0));
	ErrorContextCallback callback = { error_context_stack, point_into_source, source };
	List *statements;
	ListCell *cell;

	error_context_stack = &callback;
	statements = pg_parse_query(source);
	if (list_length(statements) != 1)
		ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
			errmsg("pg_dss_explain takes exactly one statement"));
	InitMaterializedSRF(fcinfo, 0);
	foreach(cell, compat_analyze(linitial_node(RawStmt, statements), source))
		explain((ReturnSetInfo *)fcinfo->resultinfo, lfirst_node(Query, cell), source);
	error_context_stack = callback.previous;
	PG_RETURN_VOID();
}
