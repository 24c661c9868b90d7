/* The SQL functions behind the views. */
#include "initiator-tools/postgres/compat.h"

#include <sys/syscall.h>
#include <unistd.h>

#include "utils/builtins.h"

#include "classifier/class.h"
#include "initiator-tools/postgres/io_workers.h"
#include "initiator-tools/postgres/registry.h"
#include "initiator-tools/postgres/settings.h"
#include "initiator-tools/postgres/status.h"

/* From linux/ioprio.h, which has the hint's place only since 6.5. */
#define WHO_PROCESS 1
#define HINT_SHIFT 3

PG_FUNCTION_INFO_V1(pg_dss_activity);
PG_FUNCTION_INFO_V1(pg_dss_luns);
PG_FUNCTION_INFO_V1(pg_dss_process_class);

static void add_row(FunctionCallInfo call, Datum *values, bool *nulls)
{
	ReturnSetInfo *result = (ReturnSetInfo *)call->resultinfo;

	tuplestore_putvalues(result->setResult, result->setDesc, values, nulls);
}

Datum pg_dss_activity(PG_FUNCTION_ARGS)
{
	static const char *const access_names[] = {
		[PLAN_ACCESS_SEQUENTIAL] = "sequential",
		[PLAN_ACCESS_RANDOM] = "random",
		[PLAN_ACCESS_TEMPORARY] = "temporary",
	};
	int count;
	struct use *uses = registry_copy(true, &count);
	struct plan_ranking ranking = use_rank(uses, count);

	InitMaterializedSRF(fcinfo, 0);
	for (const struct use *use = uses; use < uses + count; use++) {
		Datum values[] = {
			Int32GetDatum(use->pid),
			ObjectIdGetDatum(use->database),
			ObjectIdGetDatum(use->relation),
			CStringGetTextDatum(access_names[use->access]),
			Int32GetDatum(use->level),
			CStringGetTextDatum(class_name(use_class(use, &ranking, 1))),
		};
		bool nulls[lengthof(values)] = { [4] = use->access != PLAN_ACCESS_RANDOM };

		add_row(fcinfo, values, nulls);
	}
	PG_RETURN_VOID();
}

static const char *request_hints_detail(const struct hint_route *route)
{
	if (!route->works || !io_workers_lose_hints())
		return route->why.message;
	return psprintf("%s; but I/O workers read for scans without a hint, so set io_method to "
			"io_uring or sync, or take \"data\" out of debug_io_direct",
			route->why.message);
}

/* A route that works carries nothing while a setting forbids it. */
static void apply_settings(struct hint_route *route, const char *setting, bool on)
{
	if (!route->works || (settings.enabled && on))
		return;
	route->works = false;
	error_set(&route->why, 0, "%s is off", settings.enabled ? setting : "pg_dss.enabled");
}

Datum pg_dss_luns(PG_FUNCTION_ARGS)
{
	struct lun_status *luns = palloc(STATUS_MAX_LUNS * sizeof(*luns));
	int count = status_read(luns);

	InitMaterializedSRF(fcinfo, 0);
	for (struct lun_status *lun = luns; lun < luns + count; lun++) {
		apply_settings(&lun->routes.per_request, "pg_dss.request_hints",
			       settings.request_hints != REQUEST_HINTS_OFF);
		apply_settings(&lun->routes.ranges, "pg_dss.ranges", settings.ranges);

		Datum values[] = {
			CStringGetTextDatum(lun->folder),
			CStringGetTextDatum(lun->routes.disk),
			BoolGetDatum(lun->routes.per_request.works),
			CStringGetTextDatum(request_hints_detail(&lun->routes.per_request)),
			BoolGetDatum(lun->routes.ranges.works),
			CStringGetTextDatum(lun->routes.ranges.why.message),
			Int64GetDatum(lun->files),
			Int64GetDatum(lun->failures),
			CStringGetTextDatum(lun->last_failure.message),
		};
		bool nulls[lengthof(values)] = { [1] = !lun->routes.disk[0], [8] = !lun->failures };

		add_row(fcinfo, values, nulls);
	}
	PG_RETURN_VOID();
}

/* Asks the kernel, so this is what a read would carry and not what pg_dss believes. */
Datum pg_dss_process_class(PG_FUNCTION_ARGS)
{
	long priority = syscall(SYS_ioprio_get, WHO_PROCESS, PG_GETARG_INT32(0));

	if (priority < 0)
		PG_RETURN_NULL();
	PG_RETURN_TEXT_P(
		cstring_to_text(class_name((priority >> HINT_SHIFT) & HINT_LAST_REQUEST_CLASS)));
}
