#include "initiator-tools/postgres/worker.h"

#include "postmaster/bgworker.h"
#include "postmaster/interrupt.h"
#include "storage/fd.h"
#include "storage/ipc.h"
#include "storage/latch.h"
#include "utils/memutils.h"
#include "utils/wait_event.h"

#include "classifier/class.h"
#include "common/clock.h"
#include "initiator-tools/postgres/io_workers.h"
#include "initiator-tools/postgres/processes.h"
#include "initiator-tools/postgres/registry.h"
#include "initiator-tools/postgres/settings.h"
#include "initiator-tools/postgres/temp_files.h"
#include "initiator-tools/postgres/wal_files.h"

#define RESTART_SECONDS 5
#define RESCAN_INTERVAL_NS NS_PER_SECOND
/* Between passes: at least, while files are being spilled, while statements run, and at most. */
#define SHORTEST_PAUSE_MS 5
#define SPILLING_PAUSE_MS 20
#define BUSY_PAUSE_MS 100
#define IDLE_PAUSE_MS 1000

static void want_relation(const struct use *use, uint8 io_class)
{
	char *first = compat_file_path(use->file), *path = first;
	struct file_facts facts;

	for (int segment = 1; files_examine(path, &facts); segment++) {
		if (use->access == PLAN_ACCESS_TEMPORARY)
			temp_files_add(path, &facts);
		else if (!lun_takes_hints(facts.lun) || io_workers_lose_hints())
			files_want(path, &facts, io_class);
		path = psprintf("%s.%d", first, segment);
	}
}

static int compare_uses(const void *left, const void *right)
{
	const struct use *a = left, *b = right;
	int order = memcmp(&a->file, &b->file, sizeof(a->file));

	return order ? order : a->access - b->access;
}

static bool want_relations(void)
{
	int count;
	struct use *uses = registry_copy(true, &count);
	struct plan_ranking ranking = use_rank(uses, count);

	qsort(uses, count, sizeof(*uses), compare_uses);
	for (int i = 0; i < count; i++)
		if (i == 0 || compare_uses(&uses[i - 1], &uses[i]) != 0)
			want_relation(&uses[i], use_class(&uses[i], &ranking, 1));
	return count > 0;
}

/* Returns how long to pause. */
static long pass(bool reloaded)
{
	static uint64 scanned_at;
	uint64 now = clock_monotonic_ns();
	long pause = IDLE_PAUSE_MS;
	bool rescan = reloaded || now - scanned_at >= RESCAN_INTERVAL_NS, has_work;

	if (rescan) {
		scanned_at = now;
		luns_refresh(now, reloaded);
	}
	has_work = luns_publish();
	wal_files_want(rescan);
	if (has_work) {
		if (want_relations())
			pause = BUSY_PAUSE_MS;
		if (temp_files_scan())
			pause = SPILLING_PAUSE_MS;
	}
	files_sync_ranges(now);
	luns_publish();
	if (rescan)
		processes_refresh();
	return pause;
}

void pg_dss_worker_main(Datum argument)
{
	MemoryContext memory =
		AllocSetContextCreate(TopMemoryContext, "pg_dss pass", ALLOCSET_DEFAULT_SIZES);
	pgsocket new_wal = wal_files_watch();
	int events = WL_LATCH_SET | WL_TIMEOUT | WL_EXIT_ON_PM_DEATH |
		     (new_wal == PGINVALID_SOCKET ? 0 : WL_SOCKET_READABLE);

	(void)argument;
	pqsignal(SIGHUP, SignalHandlerForConfigReload);
	pqsignal(SIGTERM, SignalHandlerForShutdownRequest);
	BackgroundWorkerUnblockSignals();
	MemoryContextSwitchTo(memory);

	while (!ShutdownRequestPending) {
		bool reloaded = ConfigReloadPending;
		long pause;

		if (reloaded) {
			ConfigReloadPending = false;
			ProcessConfigFile(PGC_SIGHUP);
		}
		pause = pass(reloaded);
		MemoryContextReset(memory);
		pg_usleep(SHORTEST_PAUSE_MS * 1000L);
		(void)WaitLatchOrSocket(MyLatch, events, new_wal, pause - SHORTEST_PAUSE_MS,
					PG_WAIT_EXTENSION);
		ResetLatch(MyLatch);
	}
	/* Its ranges end with their lease. Status 1 has it restarted, unless the server is
	 * stopping. */
	proc_exit(1);
}

void worker_register(void)
{
	BackgroundWorker worker = {
		.bgw_name = "pg_dss worker",
		.bgw_type = "pg_dss worker",
		.bgw_flags = BGWORKER_SHMEM_ACCESS,
		.bgw_start_time = BgWorkerStart_PostmasterStart,
		.bgw_restart_time = RESTART_SECONDS,
		.bgw_library_name = "pg_dss",
		.bgw_function_name = "pg_dss_worker_main",
	};

	RegisterBackgroundWorker(&worker);
}
