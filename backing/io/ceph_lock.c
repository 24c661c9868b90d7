/*
 * Taking an image's exclusive lock, in the way that never hands it to another client on request.
 *
 * Ceph calls a holder dead once its watch has timed out, after 30 s by default. librbd then puts it
 * on the blocklist, so that none of its writes can land later, and breaks the lock. A restart need
 * not wait for that: the host remembers which of its processes took the lock.
 */
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>
#include <xxhash.h>

#include "backing/io/ceph_session.h"
#include "backing/io/state_folder.h"

#define HOLDER_SIZE 128
#define MOST_WATCHERS 64
#define RETRY_US 200000
#define DEFAULT_WATCH_SECONDS 30
#define MARGIN_SECONDS 5

/* The address of the client that has the lock. Empty if none has. */
static int find_holder(struct ceph_session *session, char *holder)
{
	rbd_lock_mode_t mode;
	char *owner;
	size_t count = 1;
	int result = session->library.rbd_lock_get_owners(session->image, &mode, &owner, &count);

	holder[0] = '\0';
	if (result)
		return result == -ENOENT ? 0 : result;
	if (count)
		snprintf(holder, HOLDER_SIZE, "%s", owner);
	session->library.rbd_lock_get_owners_cleanup(&owner, count);
	return 0;
}

/* In doubt it is. */
static bool is_watching(struct ceph_session *session, const char *holder)
{
	rbd_image_watcher_t watchers[MOST_WATCHERS];
	size_t count = MOST_WATCHERS;
	bool found = false;

	if (session->library.rbd_watchers_list(session->image, watchers, &count))
		return true;
	for (size_t i = 0; i < count; i++)
		found |= !strcmp(watchers[i].addr, holder);
	session->library.rbd_watchers_list_cleanup(watchers, count);
	return found;
}

/* The record of the last holder on this host: "HOLDER PID_SPACE PID". */

static struct state_name record_name(const struct ceph_session *session)
{
	struct state_name name;

	snprintf(name.text, sizeof(name.text), "%016" PRIx64 ".rbd-lock",
		 (uint64_t)XXH3_64bits(session->identity, strlen(session->identity)));
	return name;
}

/* A process id means something only in one namespace of one boot. False if those are unknown. */
static bool describe_holder(const char *holder, char *text, size_t size)
{
	char boot[64] = "", space[64] = "";
	FILE *file = fopen("/proc/sys/kernel/random/boot_id", "re");
	bool known = file && fgets(boot, sizeof(boot), file) &&
		     readlink("/proc/self/ns/pid", space, sizeof(space) - 1) > 0;

	if (file)
		fclose(file);
	snprintf(text, size, "%s %.36s/%s ", holder, boot, space);
	return known;
}

static void record_holder(struct ceph_session *session)
{
	char holder[HOLDER_SIZE], text[3 * HOLDER_SIZE];

	if (find_holder(session, holder) || !describe_holder(holder, text, sizeof(text)))
		return;
	snprintf(text + strlen(text), sizeof(text) - strlen(text), "%d\n", getpid());
	/* Without it a restart is only slower. */
	state_write(record_name(session).text, text);
}

static bool died_on_this_host(const struct ceph_session *session, const char *holder)
{
	char recorded[3 * HOLDER_SIZE], start[3 * HOLDER_SIZE];

	return state_read(record_name(session).text, recorded, sizeof(recorded)) &&
	       describe_holder(holder, start, sizeof(start)) &&
	       !strncmp(recorded, start, strlen(start)) &&
	       getpgid((pid_t)strtol(recorded + strlen(start), NULL, 10)) < 0 && errno == ESRCH;
}

static uint64_t patience_ns(struct ceph_session *session)
{
	char text[32];
	uint64_t seconds = session->library.rados_conf_get(
				   session->cluster, "osd_client_watch_timeout", text, sizeof(text))
				   ? DEFAULT_WATCH_SECONDS
				   : strtoull(text, NULL, 10);

	return (seconds + MARGIN_SECONDS) * NS_PER_SECOND;
}

/* A live holder is not asked for the lock: QEMU and tgt-rbd would give it up, and then fail. */
static int await_holder(struct ceph_session *session, char *holder)
{
	uint64_t end_ns = clock_monotonic_ns() + patience_ns(session);

	for (;; usleep(RETRY_US)) {
		int result = find_holder(session, holder);

		if (result || !holder[0] || !is_watching(session, holder))
			return result;
		if (died_on_this_host(session, holder) &&
		    !session->library.rbd_lock_break(session->image, RBD_LOCK_MODE_EXCLUSIVE,
						     holder))
			return 0;
		if (clock_monotonic_ns() >= end_ns)
			return -EBUSY;
	}
}

int ceph_session_lock(struct ceph_session *session, struct error *error)
{
	char holder[HOLDER_SIZE];
	int result = await_holder(session, holder);

	if (!result)
		result = session->library.rbd_lock_acquire(session->image, RBD_LOCK_MODE_EXCLUSIVE);
	if (result == -EBUSY || result == -EROFS)
		return error_set(error, -EBUSY, "it is busy: %s has its lock; stop that first",
				 holder[0] ? holder : "another client");
	if (result)
		return error_set(error, result,
				 "cannot lock it: %s; give the user Ceph's 'profile rbd'",
				 strerror(-result));
	record_holder(session);
	return 0;
}
