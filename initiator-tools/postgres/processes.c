#include "initiator-tools/postgres/processes.h"

#include "classifier/class.h"
#include "initiator-tools/postgres/status.h"
#include "initiator-tools/postgres/wal_guard.h"

/* Negative for a process that sets its own hint, or needs none. */
static int hint_for(BackendType type)
{
	switch (type) {
	case B_STARTUP:
		/* Replay is one process, and stands still for every page that it reads. */
		return status_wants_hints() ? CLASS_RANDOM1 : CLASS_NONE;
	case B_WAL_RECEIVER:
	case B_WAL_WRITER:
		return wal_guard_hint(CLASS_NONE, false);
	case B_BG_WRITER:
	case B_CHECKPOINTER:
		/*
		 * Detection serves pages best: scattered ones are updates, and long runs go to the
		 * disk. But these two flush WAL too, so without ranges they take the middle class.
		 */
		return status_wal_route() == WAL_BY_HINT ? CLASS_RANDOM3 : CLASS_NONE;
	default:
		return -1;
	}
}

void processes_refresh(void)
{
	int count = pgstat_fetch_stat_numbackends();

	for (int i = 1; i <= count; i++) {
		const PgBackendStatus *process = compat_process_status(i);
		int hint = hint_for(process->st_backendType);

		/* It fails for a process that has just ended, or a kernel without hints. */
		if (hint >= 0)
			(void)hint_set_process_class(process->st_procpid, hint);
	}
	pgstat_clear_backend_activity_snapshot();
}
