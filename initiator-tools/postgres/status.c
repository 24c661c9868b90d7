#include "initiator-tools/postgres/status.h"

#include "storage/latch.h"
#include "storage/lwlock.h"
#include "storage/shmem.h"

#include "initiator-tools/postgres/settings.h"

struct pg_dss_status {
	/* Statements read these three without the lock. */
	volatile bool hints_work;
	volatile enum wal_route wal;
	Latch *volatile worker;

	LWLock lock;
	int count;
	struct lun_status luns[STATUS_MAX_LUNS];
};

static struct pg_dss_status *status;

Size status_size(void)
{
	return CACHELINEALIGN(sizeof(*status));
}

void status_attach(void)
{
	bool found;

	status = ShmemInitStruct("pg_dss status", status_size(), &found);
	if (!found) {
		memset(status, 0, sizeof(*status));
		LWLockInitialize(&status->lock, LWLockNewTrancheId());
	}
	LWLockRegisterTranche(status->lock.tranche, "pg_dss");
}

bool status_wants_hints(void)
{
	if (!settings.enabled || settings.request_hints == REQUEST_HINTS_OFF)
		return false;
	return settings.request_hints == REQUEST_HINTS_ON || status->hints_work;
}

enum wal_route status_wal_route(void)
{
	return status_wants_hints() ? status->wal : WAL_BEYOND_HINTS;
}

void status_wake_worker(void)
{
	Latch *worker = status->worker;

	if (worker)
		SetLatch(worker);
}

int status_read(struct lun_status *luns)
{
	int count;

	LWLockAcquire(&status->lock, LW_SHARED);
	count = status->count;
	memcpy(luns, status->luns, count * sizeof(*luns));
	LWLockRelease(&status->lock);
	return count;
}

void status_publish(const struct lun_status *luns, int count, enum wal_route wal, Latch *latch)
{
	bool hints_work = false;

	for (int i = 0; i < count; i++)
		hints_work |= luns[i].routes.per_request.works;
	LWLockAcquire(&status->lock, LW_EXCLUSIVE);
	status->hints_work = hints_work;
	status->wal = wal;
	status->worker = latch;
	status->count = count;
	memcpy(status->luns, luns, count * sizeof(*luns));
	LWLockRelease(&status->lock);
}
