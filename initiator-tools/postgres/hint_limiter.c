#include "initiator-tools/postgres/hint_limiter.h"

#include <sys/resource.h>

#include "classifier/class.h"
#include "initiator-tools/hint/hint.h"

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

static void apply(uint8 io_class)
{
	int result;

	if (io_class == limiter.applied || refused)
		return;
	if (base_priority < 0)
		base_priority = hint_base_priority();
	result = hint_set_thread_class(base_priority, io_class);
	if (result == 0) {
		limiter.applied = io_class;
		return;
	}
	refused = true;
	errno = -result;
	ereport(DEBUG1, errmsg("pg_dss: the kernel refuses per-request hints: %m"));
}

static void update_satisfied(void)
{
	limiter.satisfied = credit && !refused ? 1U << limiter.applied : LIMITER_SUSPENDED;
}

void limiter_review(void)
{
	struct rusage usage;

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
	if (credit > 0 && --credit == 0)
		limiter_review();
	apply(credit ? io_class : limiter.resting);
	update_satisfied();
}

void limiter_rest_at(uint8 io_class)
{
	limiter.resting = io_class;
	apply(io_class);
	update_satisfied();
}
