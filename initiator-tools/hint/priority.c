/* The per-request route: Linux copies bits 3 to 5 of an I/O priority into READ(16) and WRITE(16).
 */
#include <errno.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "initiator-tools/hint/hint.h"

/* Not from <linux/ioprio.h>, which gained hints after Debian 12's headers. */
#define WHO_PROCESS 1
#define CLASS_SHIFT 13
#define CLASS_BEST_EFFORT 2
#define HINT_SHIFT 3
#define LEVEL_MASK 7

static int without_hint(int priority, int pid)
{
	if (priority > 0 && priority >> CLASS_SHIFT)
		return priority >> CLASS_SHIFT << CLASS_SHIFT | (priority & LEVEL_MASK);
	/* A priority of no class loses its hint, so spell out what the kernel derives from nice. */
	return CLASS_BEST_EFFORT << CLASS_SHIFT | (getpriority(PRIO_PROCESS, pid) + 20) / 5;
}

int hint_base_priority(void)
{
	return without_hint(syscall(SYS_ioprio_get, WHO_PROCESS, 0), 0);
}

static int set_class(int pid, int base_priority, unsigned int class)
{
	if (class > HINT_LAST_REQUEST_CLASS)
		return -EINVAL;
	if (syscall(SYS_ioprio_set, WHO_PROCESS, pid, base_priority | class << HINT_SHIFT))
		return -errno;
	return 0;
}

int hint_set_thread_class(int base_priority, unsigned int class)
{
	return set_class(0, base_priority, class);
}

int hint_set_process_class(int pid, unsigned int class)
{
	int priority = syscall(SYS_ioprio_get, WHO_PROCESS, pid);

	if (priority < 0)
		return -errno;
	if (((unsigned int)priority >> HINT_SHIFT & HINT_LAST_REQUEST_CLASS) == class)
		return 0;
	return set_class(pid, without_hint(priority, pid), class);
}
