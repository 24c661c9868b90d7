#include "initiator-tools/postgres/gate.h"

#include <sys/resource.h>

#include "classifier/class.h"
#include "initiator-tools/hint/hint.h"

/* So many changes cost about as much as one read from an SSD over iSCSI. */
#define FULL_CREDIT 2048
#define STARTING_CREDIT 256
#define PRIMING_CREDIT 64
/* While the page cache serves every read, reviews thin out to one in so many blocks. */
#define LONGEST_STRIDE 32

struct gate gate = { .settled = 1U << CLASS_NONE };

static int credit = STARTING_CREDIT;
static int stride = 1;
static long disk_reads;
static int base_priority = -1;
static bool refused;

static void apply(uint8 io_class)
{
	int result;

	if (io_class == gate.applied || refused)
		return;
	if (base_priority < 0)
		base_priority = hint_base_priority();
	result = hint_set_thread_class(base_priority, io_class);
	if (result == 0) {
		gate.applied = io_class;
		return;
	}
	refused = true;
	errno = -result;
	ereport(DEBUG1, errmsg("pg_dss: the kernel refuses per-request hints: %m"));
}

static void settle(void)
{
	gate.settled = credit && !refused ? 1U << gate.applied : GATE_SHUT;
}

void gate_review(void)
{
	struct rusage usage;

	if (getrusage(RUSAGE_THREAD, &usage) == 0 && usage.ru_inblock != disk_reads) {
		disk_reads = usage.ru_inblock;
		credit = FULL_CREDIT;
		stride = 1;
	} else if (stride < LONGEST_STRIDE) {
		stride *= 2;
	}
	gate.review_at = gate_activity() + stride;
	settle();
}

void gate_prime(void)
{
	credit = Max(credit, PRIMING_CREDIT);
	stride = 1;
	gate.review_at = gate_activity() + stride;
	settle();
}

void gate_change(uint8 io_class)
{
	if (credit > 0 && --credit == 0)
		gate_review();
	apply(credit ? io_class : gate.resting);
	settle();
}

void gate_rest_at(uint8 io_class)
{
	gate.resting = io_class;
	apply(io_class);
	settle();
}
