#include "initiator-tools/postgres/io_workers.h"

#if COMPAT_HAS_IO_WORKERS

#include <fcntl.h>

#include "storage/aio_internal.h"

#include "initiator-tools/postgres/hint_limiter.h"

static const IoMethodOps *next_method;
static IoMethodOps method;

static void start_read(PgAioHandle *io)
{
	struct iovec *parts;
	int count = pgaio_io_get_iovec_length(io, &parts);
	off_t length = 0;

	for (int i = 0; i < count; i++)
		length += parts[i].iov_len;
	/* The worker meets any error itself. */
	(void)posix_fadvise(io->op_data.read.fd, io->op_data.read.offset, length,
			    POSIX_FADV_WILLNEED);
}

/* This runs in a critical section, so it must not allocate or raise an error. */
static int submit(uint16 count, PgAioHandle **staged)
{
	for (int i = 0; i < count && limiter_is_hinting(); i++)
		if (staged[i]->op == PGAIO_OP_READV)
			start_read(staged[i]);
	return next_method->submit(count, staged);
}

void io_workers_install(void)
{
	if (io_method != IOMETHOD_WORKER || io_workers_lose_hints())
		return;
	next_method = pgaio_method_ops;
	method = *next_method;
	method.submit = submit;
	pgaio_method_ops = &method;
}

/* Direct reads pass the page cache by, so one that was started early would only be done twice. */
bool io_workers_lose_hints(void)
{
	return io_method == IOMETHOD_WORKER && (io_direct_flags & IO_DIRECT_DATA);
}

#else

void io_workers_install(void)
{
}

bool io_workers_lose_hints(void)
{
	return false;
}

#endif
