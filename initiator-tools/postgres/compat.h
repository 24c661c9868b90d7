/* Every file of pg_dss includes this first. What depends on PostgreSQL's version is here alone. */
#pragma once

#include "postgres.h"

#include "executor/executor.h"
#include "funcapi.h"
#include "miscadmin.h"
#include "storage/backendid.h"
#include "storage/relfilenode.h"
#include "tcop/tcopprot.h"
#include "tcop/utility.h"
#include "utils/guc.h"
#include "utils/rel.h"

#if PG_VERSION_NUM < 150000 || PG_VERSION_NUM >= 160000
#error "pg_dss supports PostgreSQL 15; pass another PG_CONFIG or --disable-postgres to configure"
#endif

#define COMPAT_RUN_PARAMETERS QueryDesc *query, ScanDirection direction, uint64 count, bool once
#define COMPAT_RUN_ARGUMENTS query, direction, count, once

#define COMPAT_UTILITY_PARAMETERS                                                                \
	PlannedStmt *planned, const char *source, bool read_only, ProcessUtilityContext context, \
		ParamListInfo parameters, QueryEnvironment *environment, DestReceiver *receiver, \
		QueryCompletion *completion
#define COMPAT_UTILITY_ARGUMENTS \
	planned, source, read_only, context, parameters, environment, receiver, completion

/* Where a relation's data lies. */
typedef RelFileNodeBackend compat_file;

static inline compat_file compat_relation_file(Relation relation)
{
	return (compat_file){ .node = relation->rd_node, .backend = relation->rd_backend };
}

/* The path of its first segment, from the data directory. The caller frees it. */
static inline char *compat_file_path(compat_file file)
{
	return relpath(file, MAIN_FORKNUM);
}

/* From 0 to MaxBackends - 1, or negative in a process that runs no queries. */
static inline int compat_backend_index(void)
{
	return MyBackendId - 1;
}

static inline List *compat_analyze(RawStmt *statement, const char *source)
{
	return pg_analyze_and_rewrite_fixedparams(statement, source, NULL, 0, NULL);
}
