#include "initiator-tools/postgres/processes.h"

#include <unistd.h>

#include "access/xlog_internal.h"
#include "utils/memutils.h"

#include "classifier/class.h"
#include "initiator-tools/postgres/files.h"
#include "initiator-tools/postgres/wal_guard.h"

static List *vacuums; /* of process IDs */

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

	list_free(vacuums);
	vacuums = NIL;
	for (int i = 1; i <= count; i++) {
		const PgBackendStatus *process = compat_process_status(i);
		int hint = hint_for(process->st_backendType);

		/* It fails for a process that has just ended, or a kernel without hints. */
		if (hint >= 0)
			(void)hint_set_process_class(process->st_procpid, hint);
		if (process->st_backendType == B_AUTOVAC_WORKER) {
			MemoryContext caller = MemoryContextSwitchTo(TopMemoryContext);

			vacuums = lappend_int(vacuums, process->st_procpid);
			MemoryContextSwitchTo(caller);
		}
	}
	pgstat_clear_backend_activity_snapshot();
}

/* "16384" or "16384.1". Names of WAL segments and of the pg_xact kind have leading zeros. */
static bool is_relation(const char *path)
{
	const char *name = last_dir_separator(path);

	return name && name[1] != '0' && !IsXLogFileName(name + 1) &&
	       name[1 + strspn(name + 1, "0123456789.")] == '\0';
}

static void want_open_relations(int pid)
{
	char *folder = psprintf("/proc/%d/fd", pid);
	DIR *listing = AllocateDir(folder);
	int descriptor = listing ? dirfd(listing) : -1;
	struct dirent *entry;

	while (descriptor >= 0 && (entry = ReadDirExtended(listing, folder, DEBUG1))) {
		char path[MAXPGPATH] = "";
		struct file_facts facts;

		/* Other back ends' probes of these files have hints, which outrank the range. */
		if (readlinkat(descriptor, entry->d_name, path, sizeof(path) - 1) > 0 &&
		    is_relation(path) && files_examine(path, &facts) && lun_takes_hints(facts.lun))
			files_want(path, &facts, CLASS_SEQUENTIAL);
	}
	FreeDir(listing);
}

bool processes_want_files(void)
{
	ListCell *cell;

	if (status_wal_route() != WAL_BY_RANGE)
		return false;
	foreach(cell, vacuums)
		want_open_relations(lfirst_int(cell));
	return vacuums != NIL;
}
