#include "capture/daemon/privileges.h"

#include <errno.h>
#include <grp.h>
#include <pwd.h>
#include <string.h>
#include <sys/capability.h>
#include <sys/prctl.h>
#include <unistd.h>

#include "common/cli.h"

int privileges_resolve(const char *name, struct run_as *identity, struct error *error)
{
	*identity = (struct run_as){ .chosen = *name != '\0' };
	if (!*name && geteuid() != 0)
		return 0;

	const struct passwd *account = getpwnam(*name ? name : "hyperion");

	if (!account && !*name)
		account = getpwnam("nobody");
	if (!account)
		return error_set(error, -ESRCH, "there is no user '%s'; name another with --user",
				 *name ? name : "hyperion");
	identity->change = account->pw_uid != geteuid();
	identity->user = account->pw_uid;
	identity->group = account->pw_gid;
	return 0;
}

static int keep_only(const cap_value_t *kept, int count)
{
	cap_t wanted = cap_init();

	if (!wanted)
		return -ENOMEM;
	if (count) {
		cap_set_flag(wanted, CAP_PERMITTED, count, kept, CAP_SET);
		cap_set_flag(wanted, CAP_EFFECTIVE, count, kept, CAP_SET);
	}

	int result = cap_set_proc(wanted) ? -errno : 0;

	cap_free(wanted);
	return result;
}

/* glibc changes the user of every thread, and all but this one lose their capabilities with it. */
static int become(const struct run_as *identity)
{
	if (prctl(PR_SET_KEEPCAPS, 1, 0, 0, 0) || setgroups(0, NULL) ||
	    setresgid(identity->group, identity->group, identity->group) ||
	    setresuid(identity->user, identity->user, identity->user))
		return -errno;
	return 0;
}

int privileges_drop(const struct run_as *identity, struct error *error)
{
	static const cap_value_t capture = CAP_NET_RAW;
	int result = identity->change ? become(identity) : 0;

	if (result && identity->chosen)
		return error_set(error, result, "cannot become user %u: %s; start as root",
				 identity->user, strerror(-result));
	/* A user namespace may have no user but its root. */
	if (result)
		cli_warn("cannot become user %u: %s; giving up root's capabilities only",
			 identity->user, strerror(-result));
	/* A process that records no interface may never have had it. */
	if (keep_only(&capture, 1) && (result = keep_only(NULL, 0)) != 0)
		return error_set(error, result, "cannot give up privileges: %s", strerror(-result));
	return 0;
}

void privileges_shed_thread(void)
{
	keep_only(NULL, 0);
}
