/* Replays a trace on a block device, one request at a time and past the page cache. */
#include <errno.h>
#include <fcntl.h>
#include <linux/fs.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "common/cli.h"
#include "common/trace/trace.h"

static _Alignas(4096) char buffer[8 << 20];

static bool perform(int device, const struct trace_record *request)
{
	uint64_t range[2] = { request->offset, request->length };
	ssize_t length = request->length;

	errno = EINVAL;
	if (request->operation <= TRACE_WRITE && request->length > sizeof(buffer))
		return false;
	switch (request->operation) {
	case TRACE_READ:
		return pread(device, buffer, length, request->offset) == length;
	case TRACE_WRITE:
		return pwrite(device, buffer, length, request->offset) == length;
	case TRACE_UNMAP:
		return !ioctl(device, BLKDISCARD, range);
	default:
		return !fdatasync(device);
	}
}

int main(int argc, char **argv)
{
	struct trace_reader *reader;
	struct trace_record request;
	struct error error;
	int result;

	if (argc != 3)
		cli_misuse("usage: block-replay DEVICE TRACE");

	int device = open(argv[1], O_RDWR | O_DIRECT);

	if (device < 0)
		return cli_fail("%s: %s", argv[1], strerror(errno));
	if (trace_open(argv[2], &reader, &error))
		return cli_fail("%s", error.message);
	while ((result = trace_read(reader, &request, &error)) > 0)
		if (!perform(device, &request))
			return cli_fail("%s: %s", argv[1], strerror(errno));
	trace_close(reader);
	return result ? cli_fail("%s", error.message) : CLI_OK;
}
