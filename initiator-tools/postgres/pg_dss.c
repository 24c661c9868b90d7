/* pg_dss: tells a tgt-dss target the class of PostgreSQL's I/O. This file holds the hooks. */
#include "initiator-tools/postgres/compat.h"

#include "access/parallel.h"
#include "access/xact.h"
#include "replication/walsender.h"
#include "storage/ipc.h"
#include "storage/lwlock.h"
#include "utils/memutils.h"

#include "classifier/class.h"
#include "initiator-tools/postgres/hint_limiter.h"
#include "initiator-tools/postgres/io_workers.h"
#include "initiator-tools/postgres/nodes.h"
#include "initiator-tools/postgres/overrides.h"
#include "initiator-tools/postgres/settings.h"
#include "initiator-tools/postgres/status.h"
#include "initiator-tools/postgres/worker.h"

PG_MODULE_MAGIC;

static shmem_request_hook_type next_request;
static shmem_startup_hook_type next_startup;
static ExecutorRun_hook_type next_run;
static ExecutorFinish_hook_type next_finish;
static ProcessUtility_hook_type next_utility;

static void request_memory(void)
{
	if (next_request)
		next_request();
	RequestAddinShmemSpace(add_size(registry_size(), status_size()));
}

static void attach_memory(void)
{
	if (next_startup)
		next_startup();
	LWLockAcquire(AddinShmemInitLock, LW_EXCLUSIVE);
	registry_attach();
	status_attach();
	LWLockRelease(AddinShmemInitLock);
}

/*
 * A statement is registered when it first runs, not in ExecutorStart: a plan that is only
 * explained reads nothing. Returns NULL if it sets no hints.
 */
static struct statement *hinting_statement(QueryDesc *query)
{
	struct statement *statement = settings.enabled ? statement_for_query(query) : NULL;

	return statement && statement->steps ? statement : NULL;
}

static void run(COMPAT_RUN_PARAMETERS)
{
	struct statement *statement = hinting_statement(query);
	struct nodes_frame frame;

	if (query->dest->mydest == DestTupleQueue)
		limiter_rest_at(CLASS_NONE); /* a parallel worker, but not of a bulk command */
	if (!statement) {
		next_run(COMPAT_RUN_ARGUMENTS);
		return;
	}
	frame = nodes_enter(statement);
	PG_TRY();
	next_run(COMPAT_RUN_ARGUMENTS);
	PG_FINALLY();
	nodes_leave(frame);
	PG_END_TRY();
}

/* Data-modifying CTEs that the query did not read to their end run here. */
static void finish(QueryDesc *query)
{
	struct statement *statement =
		query->estate->es_auxmodifytables ? hinting_statement(query) : NULL;
	struct nodes_frame frame;

	if (!statement) {
		next_finish(query);
		return;
	}
	frame = nodes_enter(statement);
	PG_TRY();
	next_finish(query);
	PG_FINALLY();
	nodes_leave(frame);
	PG_END_TRY();
}

static void run_utility(COMPAT_UTILITY_PARAMETERS)
{
	uint8 resting = limiter.resting, applied = limiter.applied;
	MemoryContext memory;

	if (!settings.enabled || !profile_is_bulk(planned->utilityStmt)) {
		next_utility(COMPAT_UTILITY_ARGUMENTS);
		return;
	}
	/* VACUUM and others commit as they go, which would free a transaction's memory. */
	memory = AllocSetContextCreate(TopMemoryContext, "pg_dss command", ALLOCSET_SMALL_SIZES);
	PG_TRY();
	statement_for_command(planned->utilityStmt, memory);
	if (status_wants_hints())
		limiter_rest_at(CLASS_SEQUENTIAL);
	next_utility(COMPAT_UTILITY_ARGUMENTS);
	PG_FINALLY();
	limiter_rest_at(resting);
	limiter_enter(applied);
	MemoryContextDelete(memory);
	PG_END_TRY();
}

/*
 * Autovacuum, base backups and the workers of a parallel vacuum or index build pass no other hook.
 * Every process commits a transaction as it connects.
 */
static void classify_process(XactEvent event, void *argument)
{
	bool bulk = compat_is_autovacuum_worker() || IsParallelWorker() ||
		    (am_walsender && !am_db_walsender);

	(void)argument;
	if (bulk && event == XACT_EVENT_COMMIT)
		limiter_rest_at(status_wants_hints() ? CLASS_SEQUENTIAL : CLASS_NONE);
	else if (event == XACT_EVENT_PRE_COMMIT || event == XACT_EVENT_PRE_PREPARE)
		limiter_reapply(); /* WAL's route may have changed since the last hint */
}

void _PG_init(void)
{
	if (!process_shared_preload_libraries_in_progress)
		ereport(ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
			errmsg("pg_dss must be loaded when the server starts"),
			errhint("Add it to shared_preload_libraries, and restart."));
	settings_define();
	overrides_install();
	io_workers_install();
	worker_register();
	RegisterXactCallback(classify_process, NULL);

	next_request = shmem_request_hook;
	shmem_request_hook = request_memory;
	next_startup = shmem_startup_hook;
	shmem_startup_hook = attach_memory;
	next_run = ExecutorRun_hook ? ExecutorRun_hook : standard_ExecutorRun;
	ExecutorRun_hook = run;
	next_finish = ExecutorFinish_hook ? ExecutorFinish_hook : standard_ExecutorFinish;
	ExecutorFinish_hook = finish;
	next_utility = ProcessUtility_hook ? ProcessUtility_hook : standard_ProcessUtility;
	ProcessUtility_hook = run_utility;
}
