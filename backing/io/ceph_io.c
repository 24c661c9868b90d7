/* The engine's operations on a Ceph image. */
#include <errno.h>
#include <stdlib.h>
#include <sys/param.h>

#include "backing/io/ceph_session.h"

/* librbd keeps a request in memory for each object that it touches. */
#define LONGEST_ZEROING (UINT64_C(1) << 30)
#define LONGEST_SEARCH (UINT64_C(256) << 20)
#define EXTENT_UNIT 4096

struct ceph_request {
	struct ceph_session *session;
	struct io *io;
	uint64_t length;
};

static int result_of(const struct io *io, uint64_t length, ssize_t returned)
{
	if (returned < 0)
		return returned == -EAGAIN ? -EIO : (int)returned;
	/* librbd cuts a request short at the end of an image that has shrunk. */
	return io->operation == IO_READ && (uint64_t)returned != length ? -EIO : 0;
}

static void completed(rbd_completion_t completion, void *context)
{
	struct ceph_request request = *(struct ceph_request *)context;
	const struct ceph_library *ceph = &request.session->library;
	struct io *io = request.io;
	int result = result_of(io, request.length, ceph->rbd_aio_get_return_value(completion));

	free(context);
	ceph->rbd_aio_release(completion);
	io->transferred += request.length;
	request.session->ended(io, !result && io->transferred < io->length ? -EAGAIN : result);
}

static int submit(const struct ceph_request *request, rbd_completion_t completion)
{
	const struct ceph_library *ceph = &request->session->library;
	rbd_image_t image = request->session->image;
	const struct io *io = request->io;

	switch (io->operation) {
	case IO_READ:
		return ceph->rbd_aio_read(image, io->offset, io->length, io->buffer, completion);
	case IO_WRITE:
		return ceph->rbd_aio_write(image, io->offset, io->length, io->buffer, completion);
	case IO_FLUSH:
		return ceph->rbd_aio_flush(image, completion);
	case IO_PUNCH:
	case IO_ZERO:
		/* Unlike a discard, this zeroes the edges of what it frees too. */
		return ceph->rbd_aio_write_zeroes(
			image, io->offset + io->transferred, request->length, completion,
			io->operation == IO_ZERO ? RBD_WRITE_ZEROES_FLAG_THICK_PROVISION : 0, 0);
	default:
		return -EINVAL;
	}
}

void ceph_session_start(struct ceph_session *session, struct io *io)
{
	struct ceph_request *request = malloc(sizeof(*request));
	bool zeroes = io->operation == IO_PUNCH || io->operation == IO_ZERO;
	rbd_completion_t completion = NULL;
	int result = -ENOMEM;

	if (request) {
		*request = (struct ceph_request){
			session, io,
			zeroes ? MIN(io->length - io->transferred, LONGEST_ZEROING) : io->length
		};
		result =
			session->library.rbd_aio_create_completion(request, completed, &completion);
	}
	if (!result)
		result = submit(request, completion);
	if (!result)
		return; /* NOLINT(clang-analyzer-unix.Malloc): completed() frees it */
	if (completion)
		session->library.rbd_aio_release(completion);
	free(request);
	session->ended(io, result_of(io, 0, result));
}

/* The first run of data. A run that is told out of order only makes it shorter. */
struct data_run {
	uint64_t start, end;
};

static int note_data(uint64_t offset, size_t length, int exists, void *context)
{
	struct data_run *run = context;
	uint64_t start = offset - offset % EXTENT_UNIT, end = roundup(offset + length, EXTENT_UNIT);

	if (exists && length && start < run->start)
		*run = (struct data_run){ start, end };
	else if (exists && start <= run->end)
		run->end = MAX(run->end, end);
	return 0;
}

static int find_extent(struct ceph_session *session, struct io *io)
{
	struct data_run run = { UINT64_MAX, 0 };
	uint64_t length = MIN(io->length, LONGEST_SEARCH);
	int result = session->library.rbd_diff_iterate2(session->image, NULL, io->offset, length,
							true, false, note_data, &run);

	if (result < 0)
		return result;

	bool mapped = run.start <= io->offset;

	if (!mapped || run.end > io->offset)
		length = MIN(length, (mapped ? run.end : run.start) - io->offset);
	io->length = length;
	return mapped;
}

int ceph_session_run(struct ceph_session *session, struct io *io)
{
	const struct ceph_library *ceph = &session->library;

	switch (io->operation) {
	case IO_READ:
		return result_of(
			io, io->length,
			ceph->rbd_read(session->image, io->offset, io->length, io->buffer));
	case IO_WRITE:
		return result_of(
			io, io->length,
			ceph->rbd_write(session->image, io->offset, io->length, io->buffer));
	case IO_FLUSH:
		return ceph->rbd_flush(session->image);
	case IO_EXTENT:
		return find_extent(session, io);
	default:
		return -EINVAL;
	}
}
