#include "initiator-tools/postgres/luns.h"

#include <sys/stat.h>

#include "access/xlog.h"
#include "common/hashfn.h"
#include "storage/fd.h"
#include "storage/latch.h"
#include "utils/memutils.h"

#include "common/clock.h"
#include "initiator-tools/postgres/settings.h"

#define BROKEN_RETRY_NS (2 * NS_PER_SECOND)
#define UNFIT_RETRY_NS (60 * NS_PER_SECOND)

static struct pg_lun luns[STATUS_MAX_LUNS];
static struct lun_status statuses[STATUS_MAX_LUNS];
static int count;
static List *temp_folders;
static dev_t wal_device;

struct pg_lun *luns_at(int index)
{
	return index < count ? &luns[index] : NULL;
}

struct pg_lun *luns_find(dev_t device)
{
	for (int i = 0; i < count; i++)
		if (luns[i].device == device)
			return &luns[i];
	return NULL;
}

List *luns_temp_folders(void)
{
	return temp_folders;
}

bool lun_takes_ranges(const struct pg_lun *lun)
{
	return settings.enabled && settings.ranges && !lun->broken &&
	       lun->status->routes.ranges.works;
}

bool lun_takes_hints(const struct pg_lun *lun)
{
	return status_wants_hints() && (settings.request_hints == REQUEST_HINTS_ON ||
					lun->status->routes.per_request.works);
}

void lun_failed(struct pg_lun *lun, const struct error *error, bool broken)
{
	if (strcmp(error->message, lun->status->last_failure.message) != 0)
		ereport(LOG, errmsg("pg_dss: %s: %s", lun->status->folder, error->message));
	lun->status->failures++;
	lun->status->last_failure = *error;
	if (broken) {
		lun->broken = true;
		lun->retry_at = clock_monotonic_ns() + BROKEN_RETRY_NS;
	}
}

static void announce(const struct lun_status *status)
{
	const struct hint_routes *routes = &status->routes;
	const char *how = "are not sent";

	if (routes->per_request.works)
		how = routes->ranges.works ? "go by request and by range" : "go by request";
	else if (routes->ranges.works)
		how = "go by range";
	ereport(LOG, errmsg("pg_dss: classes for %s %s", status->folder, how),
		errdetail("By request: %s. By range: %s.", routes->per_request.why.message,
			  routes->ranges.why.message));
}

/* The same after a restart, so that a new worker replaces the ranges of the last. Never 0. */
static uint64 owner_number(const struct pg_lun *lun)
{
	uint64 cluster = hash_bytes_extended((unsigned char *)DataDir, strlen(DataDir),
					     GetSystemIdentifier());

	return hash_combine64(cluster, lun->device) | 1;
}

static void open_lun(struct pg_lun *lun, uint64 now)
{
	struct hint_routes *routes = &lun->status->routes, before = *routes;
	bool first = !lun->retry_at;
	struct error error;

	hint_close(lun->hints);
	lun->hints = NULL;
	lun->sent_at = 0;
	if (hint_open(lun->status->folder, settings_lun_url(lun->device), &lun->hints, &error) <
	    0) {
		lun_failed(lun, &error, true);
		return;
	}
	hint_set_owner(lun->hints, owner_number(lun));
	*routes = *hint_routes(lun->hints);
	/* A LUN that worked once is only out of reach, so keep trying often. */
	lun->broken = lun->broken && !routes->ranges.works;
	lun->retry_at = now + (lun->broken ? BROKEN_RETRY_NS : UNFIT_RETRY_NS);
	if (first || routes->ranges.works != before.ranges.works ||
	    routes->per_request.works != before.per_request.works)
		announce(lun->status);
}

/* A target that has restarted waits only so long for WAL's ranges, and a renewal may be far off. */
static void check_leases(struct pg_lun *lun)
{
	struct error error;
	bool lost;

	if (hint_check_leases(lun->hints, &lost, &error) < 0)
		lun_failed(lun, &error, true);
	else if (lost)
		lun->sent_at = 0;
}

/* Returns its file system, or 0. */
static dev_t use_folder(const char *folder)
{
	char resolved[PATH_MAX];
	struct stat status;
	struct pg_lun *lun;

	if (stat(folder, &status) < 0)
		return 0;
	lun = luns_find(status.st_dev);
	if (!lun && count < STATUS_MAX_LUNS) {
		lun = &luns[count];
		*lun = (struct pg_lun){ .device = status.st_dev, .status = &statuses[count++] };
		memset(lun->status, 0, sizeof(*lun->status));
	}
	if (!lun || lun->in_use)
		return status.st_dev;
	lun->in_use = true;
	strlcpy(lun->status->folder, realpath(folder, resolved) ? resolved : folder, MAXPGPATH);
	return status.st_dev;
}

static void use_temp_folder(Oid tablespace)
{
	MemoryContext caller = MemoryContextSwitchTo(TopMemoryContext);
	char folder[MAXPGPATH];

	TempTablespacePath(folder, tablespace);
	temp_folders = lappend(temp_folders, pstrdup(folder));
	MemoryContextSwitchTo(caller);
	use_folder(folder);
}

static void find_folders(void)
{
	DIR *tablespaces = AllocateDir("pg_tblspc");
	struct dirent *entry;

	list_free_deep(temp_folders);
	temp_folders = NIL;
	use_folder(".");
	use_folder("base");
	wal_device = use_folder("pg_wal");
	use_temp_folder(InvalidOid);
	while ((entry = ReadDirExtended(tablespaces, "pg_tblspc", DEBUG1))) {
		if (entry->d_name[0] == '.')
			continue;
		use_folder(psprintf("pg_tblspc/%s", entry->d_name));
		use_temp_folder(atooid(entry->d_name));
	}
	FreeDir(tablespaces);
}

static void drop(int index)
{
	hint_close(luns[index].hints);
	luns[index] = luns[--count];
	statuses[index] = statuses[count];
	luns[index].status = &statuses[index];
}

void luns_refresh(uint64 now, bool afresh)
{
	for (int i = 0; i < count; i++)
		luns[i].in_use = false;
	find_folders();
	for (int i = count - 1; i >= 0; i--) {
		struct pg_lun *lun = &luns[i];
		const struct hint_routes *routes = &lun->status->routes;
		bool failing = lun->broken || !(routes->ranges.works || routes->foreign);

		if (!lun->in_use)
			drop(i);
		else if (afresh || (failing && now >= lun->retry_at) ||
			 (lun->hints && hint_is_outdated(lun->hints)))
			open_lun(lun, now);
		else if (lun_takes_ranges(lun))
			check_leases(lun);
	}
}

static enum wal_route wal_route(void)
{
	const struct pg_lun *lun = luns_find(wal_device);

	if (!lun || !lun_takes_hints(lun))
		return WAL_BEYOND_HINTS;
	if (lun_takes_ranges(lun) && lun->status->routes.takes_logs && lun->ever_sent)
		return WAL_BY_RANGE;
	return lun->status->routes.per_request.works ? WAL_BY_HINT : WAL_BEYOND_HINTS;
}

bool luns_publish(void)
{
	bool has_work = false;

	for (int i = 0; i < count; i++)
		has_work |= lun_takes_ranges(&luns[i]) || lun_takes_hints(&luns[i]);
	status_publish(statuses, count, wal_route(), has_work ? MyLatch : NULL);
	return has_work;
}
