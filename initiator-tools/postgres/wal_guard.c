#include "initiator-tools/postgres/wal_guard.h"

#include "executor/instrument.h"
#include "utils/timeout.h"
#include "utils/timestamp.h"

#include "classifier/class.h"
#include "initiator-tools/postgres/status.h"

#define WATCH_INTERVAL_MS 5

static int64 writes_before;
static bool expected;
static void (*watcher)(void);
static TimeoutId timer;
static bool has_timer;

/* Writing out a changed page first flushes the WAL of that change, whoever made it. */
static int64 writes(void)
{
	return pgWalUsage.wal_records + pgBufferUsage.shared_blks_written;
}

static bool writes_wal(void)
{
	return expected || writes() != writes_before;
}

uint8 wal_guard_hint(uint8 io_class, bool bulk)
{
	if (status_wal_route() != WAL_BY_HINT)
		return io_class;
	/* Without a range, WAL that has no hint is detected as a stream. */
	if (io_class == CLASS_NONE)
		return CLASS_RANDOM1;
	if (io_class == CLASS_SEQUENTIAL && (bulk || writes_wal()))
		return CLASS_RANDOM5;
	return io_class;
}

static void watch(void)
{
	if (watcher && writes_wal())
		watcher();
}

void wal_guard_begin(void (*on_wal)(void))
{
	writes_before = writes();
	expected = false;
	if (!on_wal || status_wal_route() != WAL_BY_HINT)
		return;
	if (!has_timer)
		timer = RegisterTimeout(USER_TIMEOUT, watch);
	has_timer = true;
	watcher = on_wal;
	enable_timeout_every(timer,
			     TimestampTzPlusMilliseconds(GetCurrentTimestamp(), WATCH_INTERVAL_MS),
			     WATCH_INTERVAL_MS);
}

void wal_guard_end(void)
{
	if (watcher)
		disable_timeout(timer, false);
	watcher = NULL;
}

void wal_guard_expect(void)
{
	expected = true;
}
