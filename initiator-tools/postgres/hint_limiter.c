#include "initiator-tools/postgres/hint_limiter.h"

#include <signal.h>
#include <sys/resource.h>

#include "port/atomics.h"

#include "classifier/class.h"
#include "initiator-tools/hint/hint.h"
#include "initiator-tools/postgres/wal_guard.h"

/* So many changes cost about as much as one read from an SSD over iSCSI. */
#define FULL_CREDIT 2048
#define STARTING_CREDIT 256
#define PRIMING_CREDIT 64
/* While the page cache serves every read, reviews thin out to one in so many blocks. */
#define LONGEST_STRIDE 32

struct hint_limiter limiter = { .satisfied = 1U << CLASS_NONE };

static int credit = STARTING_CREDIT;
static int stride = 1;
static long disk_reads;
static int base_priority = -1;
static bool refused;
/* What the kernel has, which wal_guard_hint() may have made differ from limiter.applied. */
static volatile sig_atomic_t hint, applying;

static int set_hint(uint8 io_class)
{
	uint8 wanted = wal_guard_hint(io_class, limiter.resting == CLASS_SEQUENTIAL);
	int result;

	if (wanted == hint)
		return 0;
	if (base_priority < 0)
		base_priority = hint_base_priority();
	result = hint_set_thread_class(base_priority, wanted);
	if (result == 0)
		hint = wanted;
	return result;
}

static void apply(uint8 io_class)
{
	int result;

	if (refused)
		return;
	applying = true;
	pg_compiler_barrier();
	result = set_hint(io_class);
	if (result == 0)
		limiter.applied = io_class;
	pg_compiler_barrier();
	applying = false;
	if (result == 0)
		return;
	refused = true;
	errno = -result;
	ereport(DEBUG1, errmsg("pg_dss: the kernel refuses per-request hints: %m"));
}

void limiter_reapply(void)
{
	int saved = errno;

	if (!applying && !refused) {
		applying = true;
		(void)set_hint(limiter.applied);
		applying = false;
	}
	errno = saved;
}

bool limiter_is_hinting(void)
{
	return hint != CLASS_NONE;
}

static void update_satisfied(void)
{
	limiter.satisfied = credit && !refused ? 1U << limiter.applied : LIMITER_SUSPENDED;
}

void limiter_review(void)
{
	struct rusage usage;

	limiter_reapply();
	if (getrusage(RUSAGE_THREAD, &usage) == 0 && usage.ru_inblock != disk_reads) {
		disk_reads = usage.ru_inblock;
		credit = FULL_CREDIT;
		stride = 1;
	} else if (stride < LONGEST_STRIDE) {
		stride *= 2;
	}
	limiter.review_at = limiter_activity() + stride;
	update_satisfied();
}

void limiter_prime(void)
{
	credit = Max(credit, PRIMING_CREDIT);
	stride = 1;
	limiter.review_at = limiter_activity() + stride;
	update_satisfied();
}

void limiter_change(uint8 io_class)
{
	if (credit > 0) {
		credit--;
		if (credit == 0)
			limiter_review();
	}
	apply(credit ? io_class : limiter.resting);
	update_satisfied();
}

void limiter_rest_at(uint8 io_class)
{
	limiter.resting = io_class;
	apply(io_class);
	update_satisfied();
}
