#include "target/dssadm/tgtd.h"

#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <limits.h>
#include <poll.h>
#include <sched.h>
#include <signal.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include "common/cli.h"
#include "common/clock.h"

#define PLUGIN_NAME "bs_dss.so"
#define PLUGIN_MARK "dss: "
#define MAX_ARGUMENTS 32
#define RETRY_MS 20
#define TIMEOUT_NS (60 * NS_PER_SECOND)

static bool write_text(const char *path, const char *text)
{
	int descriptor = open(path, O_WRONLY | O_CLOEXEC);
	bool written = descriptor >= 0 && write(descriptor, text, strlen(text)) > 0;

	if (descriptor >= 0)
		close(descriptor);
	return written;
}

/* tgtd obeys only root, so an ordinary user becomes root of a namespace, with no new rights. */
static int become_root(struct error *error)
{
	char users[32];
	char groups[32];

	if (geteuid() == 0)
		return 0;
	snprintf(users, sizeof(users), "0 %u 1", geteuid());
	snprintf(groups, sizeof(groups), "0 %u 1", getegid());
	if (unshare(CLONE_NEWUSER) || !write_text("/proc/self/uid_map", users) ||
	    !write_text("/proc/self/setgroups", "deny") ||
	    !write_text("/proc/self/gid_map", groups))
		return error_set(error, -EPERM,
				 "cannot make a user namespace for tgtd: %s; run this as root",
				 strerror(errno));
	return 0;
}

/* The one built beside this program, or else the installed one. */
static int open_plugin(void)
{
	char *program = realpath("/proc/self/exe", NULL);
	char path[PATH_MAX];
	int descriptor = -1;

	if (program) {
		snprintf(path, sizeof(path), "%s/../target/.libs/" PLUGIN_NAME, dirname(program));
		descriptor = open(path, O_RDONLY);
	}
	free(program);
	return descriptor >= 0 ? descriptor : open(DSS_PLUGIN_FOLDER "/" PLUGIN_NAME, O_RDONLY);
}

/* In its own session, so that a ^C reaches only us and we stop it in good order. */
static pid_t spawn(const char *const *arguments, int output, const char *preload)
{
	pid_t process = fork();
	sigset_t none;

	if (process)
		return process;
	prctl(PR_SET_PDEATHSIG, SIGKILL);
	setsid();
	sigemptyset(&none);
	sigprocmask(SIG_SETMASK, &none, NULL);
	dup2(output, STDOUT_FILENO);
	dup2(output, STDERR_FILENO);
	if (preload)
		setenv("LD_PRELOAD", preload, 1);
	execvp(arguments[0], (char *const *)arguments);
	fprintf(stderr, "cannot run %s: %s; install the tgt package\n", arguments[0],
		strerror(errno));
	_exit(127);
}

static void pass_on(struct tgtd *tgtd)
{
	const char *mark = strstr(tgtd->line, PLUGIN_MARK);

	if (tgtd->verbose)
		fprintf(stderr, "%s\n", tgtd->line);
	else if (mark)
		cli_warn("%s", mark + strlen(PLUGIN_MARK));
	memcpy(tgtd->last_line, tgtd->line, sizeof(tgtd->line));
}

bool tgtd_relay(struct tgtd *tgtd)
{
	char bytes[4096];
	ssize_t count;

	while ((count = read(tgtd->log, bytes, sizeof(bytes))) > 0) {
		for (ssize_t i = 0; i < count; i++) {
			if (bytes[i] == '\n') {
				tgtd->line[tgtd->line_length] = '\0';
				tgtd->line_length = 0;
				pass_on(tgtd);
			} else if (tgtd->line_length < sizeof(tgtd->line) - 1) {
				tgtd->line[tgtd->line_length++] = bytes[i];
			}
		}
	}
	return count != 0;
}

/* tgtd's messages are read meanwhile, or a full pipe would stop it from answering. */
static void collect_reply(struct tgtd *tgtd, int source)
{
	struct pollfd events[] = { { .fd = source, .events = POLLIN },
				   { .fd = tgtd->log, .events = POLLIN } };
	size_t length = 0;
	ssize_t count = 1;

	while (count > 0 && poll(events, 2, -1) > 0) {
		if (events[1].revents && !tgtd_relay(tgtd))
			events[1].fd = -1;
		if (!events[0].revents)
			continue;
		count = read(source, tgtd->reply + length, sizeof(tgtd->reply) - 1 - length);
		length += count > 0 ? count : 0;
	}
	tgtd->reply[length - (length && tgtd->reply[length - 1] == '\n')] = '\0';
}

bool tgtd_tell(struct tgtd *tgtd, const char *operation, const char *mode, ...)
{
	const char *arguments[MAX_ARGUMENTS + 1] = { "tgtadm",	"--lld",  "iscsi", "--op",
						     operation, "--mode", mode };
	int ends[2];
	int status = 1;
	va_list more;

	va_start(more, mode);
	for (int i = 7; i < MAX_ARGUMENTS && arguments[i - 1]; i++)
		arguments[i] = va_arg(more, const char *);
	va_end(more);
	if (pipe2(ends, O_CLOEXEC))
		return false;

	pid_t process = spawn(arguments, ends[1], NULL);

	close(ends[1]);
	collect_reply(tgtd, ends[0]);
	close(ends[0]);
	if (process > 0)
		waitpid(process, &status, 0);
	tgtd_relay(tgtd);
	return status == 0;
}

static bool may_retry(struct tgtd *tgtd, uint64_t start)
{
	poll(NULL, 0, RETRY_MS);
	return tgtd_relay(tgtd) && clock_monotonic_ns() - start < TIMEOUT_NS;
}

static void prepare_environment(const struct tgtd *tgtd)
{
	const char *usual = getenv("PATH");
	char text[PATH_MAX];

	snprintf(text, sizeof(text), "%s:/usr/sbin:/sbin", usual ? usual : "/usr/bin:/bin");
	setenv("PATH", text, 1);
	snprintf(text, sizeof(text), "%s/socket", tgtd->folder);
	setenv("TGT_IPC_SOCKET", text, 1);
}

/*
 * A tgtd that cannot bind its first portal listens on every address instead. So that one is a port
 * of the kernel's choice, and is closed before there is a target.
 */
static int close_first_portal(struct tgtd *tgtd, struct error *error)
{
	uint64_t start = clock_monotonic_ns();
	char parameter[80] = "portal=";

	while (!tgtd_tell(tgtd, "show", "portal", NULL))
		if (!may_retry(tgtd, start))
			return error_set(error, -ECHILD, "tgtd did not start: %s", tgtd->last_line);
	if (sscanf(tgtd->reply, "Portal: %60[^,]", parameter + strlen(parameter)) != 1 ||
	    !tgtd_tell(tgtd, "delete", "portal", "--param", parameter, NULL))
		return error_set(error, -EPROTO, "tgtd did not start as expected: %s", tgtd->reply);
	return 0;
}

int tgtd_start(struct tgtd *tgtd, struct error *error)
{
	static const char *const arguments[] = { "tgtd", "-f", "--iscsi", "portal=127.0.0.1:0",
						 NULL };
	char preload[32];
	int ends[2];
	int result = become_root(error);

	if (result)
		return result;

	int plugin = open_plugin();

	if (plugin < 0)
		return error_set(error, -ENOENT,
				 "cannot find " PLUGIN_NAME
				 " beside dssadm or in " DSS_PLUGIN_FOLDER);
	snprintf(tgtd->folder, sizeof(tgtd->folder), "/tmp/dssadm-XXXXXX");
	if (!mkdtemp(tgtd->folder) || pipe2(ends, O_CLOEXEC)) {
		close(plugin);
		return error_set(error, -EIO, "cannot prepare tgtd in /tmp: %s", strerror(errno));
	}
	prepare_environment(tgtd);
	/* By descriptor, because LD_PRELOAD cannot hold a path with a space or a colon. */
	snprintf(preload, sizeof(preload), "/proc/self/fd/%d", plugin);
	tgtd->process = spawn(arguments, ends[1], preload);
	tgtd->log = ends[0];
	close(plugin);
	close(ends[1]);
	fcntl(tgtd->log, F_SETFL, O_NONBLOCK);
	result = close_first_portal(tgtd, error);
	if (result)
		tgtd_stop(tgtd);
	return result;
}

static void remove_folder(const struct tgtd *tgtd)
{
	char path[64];

	snprintf(path, sizeof(path), "%s/socket.0", tgtd->folder);
	unlink(path);
	snprintf(path, sizeof(path), "%s/socket.0.lock", tgtd->folder);
	unlink(path);
	rmdir(tgtd->folder);
}

bool tgtd_stop(struct tgtd *tgtd)
{
	uint64_t start = clock_monotonic_ns();
	int status = 1;

	tgtd_tell(tgtd, "update", "sys", "--name", "State", "--value", "offline", NULL);
	tgtd_tell(tgtd, "update", "target", "--tid", "1", "--name", "state", "--value", "offline",
		  NULL);
	/* Deleting is refused until the commands in flight have ended. */
	do {
		tgtd_tell(tgtd, "delete", "target", "--tid", "1", "--force", NULL);
		tgtd_tell(tgtd, "delete", "system", NULL);
	} while (may_retry(tgtd, start));
	if (tgtd->process > 0) {
		if (tgtd_relay(tgtd))
			kill(tgtd->process, SIGKILL);
		waitpid(tgtd->process, &status, 0);
	}
	close(tgtd->log);
	remove_folder(tgtd);
	return status == 0;
}
