#include "capture/streamfs/lease.h"

#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/random.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/clock.h"

#define WATCH_INTERVAL_MS 100
#define CLAIM_ATTEMPTS 3

int64_t lease_clock_ms(void)
{
	return (int64_t)(clock_read_ns(CLOCK_BOOTTIME) / NS_PER_MS);
}

int lease_random(void *bytes, size_t size, struct error *error)
{
	if (getrandom(bytes, size, 0) != (ssize_t)size)
		return error_set(error, -EIO, "cannot get random numbers: %s", strerror(errno));
	return 0;
}

static bool read_line(const char *path, char *line, size_t size)
{
	FILE *file = fopen(path, "re");
	bool found = file && fgets(line, size, file);

	if (file)
		fclose(file);
	line[found ? strcspn(line, "\n") : 0] = 0;
	return found;
}

/* When a process started, which tells it from a later one of the same number; 0 if unknown. */
static uint64_t process_start(uint32_t pid, bool *zombie)
{
	enum {
		STATE_FIELD = 3,
		THREADS_FIELD = 20,
		START_FIELD = 22
	};
	char path[32];
	char line[1024];

	snprintf(path, sizeof(path), "/proc/%u/stat", pid);
	read_line(path, line, sizeof(line));

	const char *field = strrchr(line, ')');

	for (int number = STATE_FIELD; field && (field = strchr(field, ' ')); number++) {
		field++;
		if (number == STATE_FIELD)
			*zombie = *field == 'Z';
		else if (number == THREADS_FIELD)
			*zombie &= strtoul(field, NULL, 10) <= 1;
		else if (number == START_FIELD)
			return strtoull(field, NULL, 10);
	}
	return 0;
}

int lease_init(struct lease *lease, struct streamfs_volume *volume, struct error *error)
{
	struct layout_lease *mine = &lease->mine;
	struct stat namespace;
	bool zombie = false;

	*lease = (struct lease){ .volume = volume };
	mine->pid = getpid();
	mine->process_start = process_start(mine->pid, &zombie);
	mine->locked = volume->devices[0]->lock != DEVICE_UNLOCKED;
	if (stat("/proc/self/ns/pid", &namespace) == 0)
		mine->pid_namespace = namespace.st_ino;
	read_line("/proc/sys/kernel/random/boot_id", mine->boot, sizeof(mine->boot));
	gethostname(mine->host, sizeof(mine->host) - 1);
	return lease_random(&mine->writer, sizeof(mine->writer), error);
}

/* A damaged sector reads as a claim by nobody, which has to be watched like any other. */
static int read_sector(struct lease *lease, uint64_t offset, struct layout_lease *found,
		       struct error *error)
{
	_Alignas(LAYOUT_PAGE) uint8_t page[LAYOUT_PAGE];
	struct streamfs_volume *volume = lease->volume;
	int result = volume_transfer(volume, DEVICE_READ, offset, page, volume->sector_size, error);

	if (result && result != -EIO)
		return result;
	if (result || layout_decode_lease(&volume->label, page, volume->sector_size, found))
		*found = (struct layout_lease){ .state = LEASE_CLAIMED, .locked = true };
	return 0;
}

static int write_sector(struct lease *lease, uint64_t offset, enum layout_lease_state state,
			struct error *error)
{
	_Alignas(LAYOUT_PAGE) uint8_t page[LAYOUT_PAGE] = { 0 };

	lease->mine.state = state;
	lease->mine.heartbeat++;
	layout_encode_lease(&lease->volume->label, &lease->mine, page);
	return volume_transfer(lease->volume, DEVICE_WRITE, offset, page, sizeof(page), error);
}

static bool is_unchanged(const struct layout_lease *one, const struct layout_lease *other)
{
	return one->writer == other->writer && one->heartbeat == other->heartbeat;
}

static int refuse(const struct lease *lease, const struct layout_lease *holder, struct error *error)
{
	char host[sizeof(holder->host)];

	for (size_t i = 0; i < sizeof(host); i++)
		host[i] = holder->host[i] && (holder->host[i] < ' ' || holder->host[i] > '~')
				  ? '?'
				  : holder->host[i];
	return error_set(
		error, -EBUSY,
		"%s already has a writer, process %u on %s; a volume takes one writer at a time",
		volume_name(lease->volume), holder->pid, host);
}

enum liveness {
	HOLDER_GONE,
	HOLDER_ALIVE,
	HOLDER_UNKNOWN,
};

static enum liveness probe_process(const struct layout_lease *holder)
{
	bool zombie = false;

	if (kill((pid_t)holder->pid, 0) && errno == ESRCH)
		return HOLDER_GONE;

	uint64_t start = process_start(holder->pid, &zombie);

	if (!start || !holder->process_start)
		return HOLDER_UNKNOWN;
	return zombie || start != holder->process_start ? HOLDER_GONE : HOLDER_ALIVE;
}

static enum liveness probe_holder(const struct lease *lease, const struct layout_lease *holder)
{
	const struct layout_lease *mine = &lease->mine;
	enum device_lock lock = lease->volume->devices[0]->lock;
	bool same_boot = mine->boot[0] && strcmp(mine->boot, holder->boot) == 0;

	if (holder->state == LEASE_FREE)
		return HOLDER_GONE;
	/* We hold the lock that it held. */
	if (holder->locked &&
	    (lock == DEVICE_LOCKED_EVERYWHERE || (lock == DEVICE_LOCKED_ON_HOST && same_boot)))
		return HOLDER_GONE;
	/* A lost claim, even our own, may be lying on top of a winner's lease. */
	if (holder->state == LEASE_CLAIMED)
		return HOLDER_UNKNOWN;
	if (holder->writer == mine->writer)
		return HOLDER_GONE;
	if (same_boot && mine->pid_namespace && holder->pid_namespace == mine->pid_namespace &&
	    holder->pid != mine->pid && (pid_t)holder->pid > 0)
		return probe_process(holder);
	return HOLDER_UNKNOWN;
}

/* Leaves in `seen` a lease that nobody holds. */
static int wait_until_free(struct lease *lease, struct layout_lease *seen, struct error *error)
{
	int result = read_sector(lease, LAYOUT_LEASE_OFFSET, seen, error);

	if (result)
		return result;

	enum liveness liveness = probe_holder(lease, seen);
	int64_t deadline = lease_clock_ms() + LEASE_EXPIRY_MS;

	if (liveness != HOLDER_UNKNOWN)
		return liveness == HOLDER_GONE ? 0 : refuse(lease, seen, error);
	for (bool expired = false; !expired;) {
		struct layout_lease now;

		usleep(WATCH_INTERVAL_MS * 1000);
		expired = lease_clock_ms() >= deadline;
		result = read_sector(lease, LAYOUT_LEASE_OFFSET, &now, error);
		if (result)
			return result;
		if (!is_unchanged(seen, &now)) {
			*seen = now;
			return now.state == LEASE_FREE ? 0 : refuse(lease, &now, error);
		}
	}
	return 0;
}

/*
 * Lamport's splitter: of contenders that all saw the same free lease, at most one finds the lease
 * unchanged after signing the door, and the door unchanged after claiming. -EAGAIN for the others.
 */
static int claim(struct lease *lease, const struct layout_lease *vacant, struct error *error)
{
	struct layout_lease found;
	int result = write_sector(lease, LAYOUT_DOOR_OFFSET, LEASE_CLAIMED, error);

	if (!result)
		result = read_sector(lease, LAYOUT_LEASE_OFFSET, &found, error);
	if (result || !is_unchanged(vacant, &found))
		return result ? result : -EAGAIN;
	lease->renewed_ms = lease_clock_ms();
	result = write_sector(lease, LAYOUT_LEASE_OFFSET, LEASE_CLAIMED, error);
	if (!result)
		result = read_sector(lease, LAYOUT_DOOR_OFFSET, &found, error);
	if (result || found.writer != lease->mine.writer)
		return result ? result : -EAGAIN;
	return write_sector(lease, LAYOUT_LEASE_OFFSET, LEASE_HELD, error);
}

int lease_acquire(struct lease *lease, struct error *error)
{
	for (int attempt = 0; attempt < CLAIM_ATTEMPTS; attempt++) {
		struct layout_lease vacant;
		int result = wait_until_free(lease, &vacant, error);

		if (!result)
			result = claim(lease, &vacant, error);
		if (result != -EAGAIN)
			return result;
		usleep(lease->mine.writer % (WATCH_INTERVAL_MS * 1000));
	}
	return error_set(error, -EBUSY, "other writers are contending for %s; try again",
			 volume_name(lease->volume));
}

int64_t lease_age_ms(const struct lease *lease)
{
	return lease_clock_ms() - lease->renewed_ms;
}

int lease_renew(struct lease *lease, struct error *error)
{
	struct layout_lease found;
	int result = read_sector(lease, LAYOUT_LEASE_OFFSET, &found, error);
	int64_t now = lease_clock_ms();

	if (result)
		return result;
	if (now - lease->renewed_ms > LEASE_EXPIRY_MS / 2 ||
	    (found.writer != lease->mine.writer && found.state != LEASE_CLAIMED))
		return -ENOLCK;
	result = write_sector(lease, LAYOUT_LEASE_OFFSET, LEASE_HELD, error);
	if (!result)
		lease->renewed_ms = now;
	return result;
}

int lease_release(struct lease *lease, struct error *error)
{
	return write_sector(lease, LAYOUT_LEASE_OFFSET, LEASE_FREE, error);
}

int lease_load_root(struct lease *lease, struct layout_root *root, struct root_copies *copies,
		    struct error *error)
{
	int result = volume_load_root(lease->volume, root, copies, error);

	if (!result)
		lease->opening_commit = root->commit;
	return result;
}

int lease_reacquire(struct lease *lease, struct error *error)
{
	struct layout_root *root = malloc(sizeof(*root));

	if (!root)
		return out_of_memory(error);

	int result = lease_acquire(lease, error);

	if (!result)
		result = volume_load_root(lease->volume, root, NULL, error);
	if (!result && root->writer != lease->mine.writer &&
	    root->commit != lease->opening_commit) {
		lease_release(lease, error);
		result = error_set(error, -EBUSY,
				   "another writer took over %s while this one was cut off from it",
				   volume_name(lease->volume));
	}
	free(root);
	return result;
}

int lease_keep(struct lease *lease, int64_t age_ms, struct error *error)
{
	if (lease_age_ms(lease) < age_ms)
		return 0;

	int result = lease_renew(lease, error);

	return result == -ENOLCK ? lease_reacquire(lease, error) : result;
}
