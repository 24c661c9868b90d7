/* Every file of pg_dss includes this first. What depends on PostgreSQL's version is here alone. */
#pragma once

#include "postgres.h"

#if PG_VERSION_NUM < 150000 || PG_VERSION_NUM >= 190000
#error "pg_dss supports PostgreSQL 15 to 18; pass another PG_CONFIG or --disable-postgres to configure"
#endif

#include "executor/executor.h"
#include "funcapi.h"
#include "miscadmin.h"
#include "portability/instr_time.h"
#include "postmaster/autovacuum.h"
#include "storage/fd.h"
#include "storage/proc.h"
#include "tcop/tcopprot.h"
#include "tcop/utility.h"
#include "utils/backend_status.h"
#include "utils/guc.h"
#include "utils/rel.h"

/* From 16 on, instr_time.h has these as signed numbers. common/clock.h has them too. */
#undef NS_PER_MS
#undef NS_PER_US

#if PG_VERSION_NUM < 160000
void _PG_init(void);
#endif

/* Whether reads may be left to other processes, as io_method=worker does. */
#define COMPAT_HAS_IO_WORKERS (PG_VERSION_NUM >= 180000)

#if PG_VERSION_NUM >= 180000
#define COMPAT_RUN_PARAMETERS QueryDesc *query, ScanDirection direction, uint64 count
#define COMPAT_RUN_ARGUMENTS query, direction, count
#else
#define COMPAT_RUN_PARAMETERS QueryDesc *query, ScanDirection direction, uint64 count, bool once
#define COMPAT_RUN_ARGUMENTS query, direction, count, once
#endif

#define COMPAT_UTILITY_PARAMETERS                                                                \
	PlannedStmt *planned, const char *source, bool read_only, ProcessUtilityContext context, \
		ParamListInfo parameters, QueryEnvironment *environment, DestReceiver *receiver, \
		QueryCompletion *completion
#define COMPAT_UTILITY_ARGUMENTS \
	planned, source, read_only, context, parameters, environment, receiver, completion

/* Where a relation's data lies. */
#if PG_VERSION_NUM >= 160000
typedef RelFileLocatorBackend compat_file;
#else
typedef RelFileNodeBackend compat_file;
#endif

static inline compat_file compat_relation_file(Relation relation)
{
#if PG_VERSION_NUM >= 160000
	return (compat_file){ relation->rd_locator, relation->rd_backend };
#else
	return (compat_file){ relation->rd_node, relation->rd_backend };
#endif
}

/* The path of its first segment, from the data directory. The caller frees it. */
static inline char *compat_file_path(compat_file file)
{
#if PG_VERSION_NUM >= 180000
	return pstrdup(relpath(file, MAIN_FORKNUM).str);
#else
	return relpath(file, MAIN_FORKNUM);
#endif
}

/* From 0 to MaxBackends - 1, or negative in a process that runs no queries. */
static inline int compat_backend_index(void)
{
#if PG_VERSION_NUM >= 170000
	return MyProcNumber < MaxBackends ? MyProcNumber : -1;
#else
	return MyBackendId - 1;
#endif
}

static inline bool compat_is_autovacuum_worker(void)
{
#if PG_VERSION_NUM >= 170000
	return AmAutoVacuumWorkerProcess();
#else
	return IsAutoVacuumWorkerProcess();
#endif
}

/* A row of pg_stat_activity, from 1 to pgstat_fetch_stat_numbackends(). */
static inline const PgBackendStatus *compat_process_status(int index)
{
#if PG_VERSION_NUM >= 160000
	return &pgstat_get_local_beentry_by_index(index)->backendStatus;
#else
	return &pgstat_fetch_stat_local_beentry(index)->backendStatus;
#endif
}

static inline List *compat_analyze(RawStmt *statement, const char *source)
{
	return pg_analyze_and_rewrite_fixedparams(statement, source, NULL, 0, NULL);
}
