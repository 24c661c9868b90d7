/* Mounts one modelled drive until it is signalled. tests/support/model.py drives it. */
#include <errno.h>
#include <poll.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <unistd.h>

#include "common/cli.h"
#include "common/clock.h"
#include "tests/model/files.h"

static void serve(struct fuse_session *session, struct drive *drive)
{
	struct pollfd device = { .fd = fuse_session_fd(session), .events = POLLIN };
	struct fuse_buf buffer = { 0 };
	sigset_t all, before;

	/* Signals come only while waiting, so that none is missed. */
	sigfillset(&all);
	sigprocmask(SIG_BLOCK, &all, &before);
	while (!fuse_session_exited(session)) {
		uint64_t now_ns = clock_monotonic_ns(), due_ns = drive_advance(drive, now_ns);
		struct timespec patience = { (due_ns - now_ns) / NS_PER_SECOND,
					     (due_ns - now_ns) % NS_PER_SECOND };

		if (ppoll(&device, 1, due_ns ? &patience : NULL, &before) <= 0)
			continue;

		int result = fuse_session_receive_buf(session, &buffer);

		if (result > 0)
			fuse_session_process_buf(session, &buffer);
		else if (result != -EINTR && result != -EAGAIN)
			break;
	}
	free(buffer.mem);
}

int main(int argc, char **argv)
{
	if (argc != 5 || (strcmp(argv[1], "hdd") != 0 && strcmp(argv[1], "ssd") != 0))
		cli_misuse("usage: model-disk hdd|ssd IMAGE STROKE_BYTES MOUNT_POINT");

	struct files files = {
		.drive.timing = { .rotating = !strcmp(argv[1], "hdd"),
				  .stroke = cli_number("STROKE_BYTES", argv[3], 1, UINT64_MAX) },
		.image = open(argv[2], O_RDWR),
	};
	struct fuse_args arguments = FUSE_ARGS_INIT(1, argv);

	if (files.image < 0)
		return cli_fail("%s: %s", argv[2], strerror(errno));

	struct fuse_session *session =
		fuse_session_new(&arguments, &files_operations, sizeof(files_operations), &files);

	if (!session || fuse_set_signal_handlers(session) || fuse_session_mount(session, argv[4]))
		return cli_fail("cannot mount %s", argv[4]);
	prctl(PR_SET_TIMERSLACK, 1);
	fcntl(fuse_session_fd(session), F_SETFL, O_NONBLOCK);
	serve(session, &files.drive);
	fuse_session_unmount(session);
	fuse_remove_signal_handlers(session);
	fuse_session_destroy(session);
	return CLI_OK;
}
