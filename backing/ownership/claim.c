#include "backing/ownership/claim.h"

#include <endian.h>
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>
#include <xxhash.h>

#define WATCH_INTERVAL_US 100000
#define MEMBER_BYTES ((size_t)2 * CLAIM_SIZE)
#define ALL_BYTES (MIRROR_MEMBERS * MEMBER_BYTES)

static uint64_t digest(const char *text, uint64_t seed)
{
	return htole64(XXH3_64bits_withSeed(text, strlen(text), seed));
}

static uint64_t digest_file(const char *path, uint64_t seed)
{
	char text[64] = "";
	FILE *file = fopen(path, "re");

	if (file && !fgets(text, sizeof(text), file))
		*text = '\0';
	if (file)
		fclose(file);
	return digest(text, seed);
}

int claim_init(struct claim *claim, const char *path, struct error *error)
{
	struct disk_claim *own = &claim->own;

	*claim = (struct claim){ .path = path,
				 .before = io_allocate(ALL_BYTES),
				 .buffer = io_allocate(ALL_BYTES) };
	memcpy(own->magic, CLAIM_MAGIC, sizeof(own->magic));
	own->token = label_random();
	gethostname(own->name, sizeof(own->name) - 1);
	/* With the name, since cloned machines may share their id. */
	own->server = digest_file("/etc/machine-id", le64toh(digest(own->name, 0)));
	own->boot = digest_file("/proc/sys/kernel/random/boot_id", 0);
	return claim->before && claim->buffer
		       ? 0
		       : error_set(error, -ENOMEM, "no memory to open %s", path);
}

void claim_destroy(struct claim *claim)
{
	free(claim->before);
	free(claim->buffer);
}

static uint64_t checksum(const struct disk_claim *stored)
{
	size_t start = offsetof(struct disk_claim, token);

	return htole64(XXH3_64bits((const uint8_t *)stored + start, sizeof(*stored) - start));
}

void claim_encode(struct claim *claim, void *block)
{
	claim->own.beats = htole64(le64toh(claim->own.beats) + 1);
	claim->own.checksum = checksum(&claim->own);
	memset(block, 0, CLAIM_SIZE);
	memcpy(block, &claim->own, sizeof(claim->own));
}

enum claim_holder claim_judge(const struct claim *claim, const void *block)
{
	const struct disk_claim *stored = block;

	if (memcmp(stored->magic, CLAIM_MAGIC, sizeof(stored->magic)) != 0 ||
	    stored->checksum != checksum(stored) || stored->name[sizeof(stored->name) - 1])
		return CLAIM_NOBODYS;
	return stored->token == claim->own.token ? CLAIM_OURS : CLAIM_ANOTHERS;
}

/* An SSD that fails is for the engine to find, so a block that cannot be read is no news here. */
static void read_all(const struct claim *claim, uint8_t *bytes)
{
	for (size_t at = 0; at < ALL_BYTES; at += CLAIM_SIZE) {
		struct member *member = claim->members[at / MEMBER_BYTES];

		if (member && !device_read(&member->device, OWNER_OFFSET + at % MEMBER_BYTES,
					   bytes + at, CLAIM_SIZE))
			continue;
		if (bytes == claim->before)
			memset(bytes + at, 0, CLAIM_SIZE);
		else
			memcpy(bytes + at, claim->before + at, CLAIM_SIZE);
	}
}

static void write_all(struct claim *claim, uint64_t offset)
{
	claim_encode(claim, claim->buffer);
	for (unsigned int i = 0; i < MIRROR_MEMBERS; i++)
		if (claim->members[i])
			device_write(&claim->members[i]->device, offset, claim->buffer, CLAIM_SIZE);
}

/* What the kernel's lock is on. */
static uint64_t node_of(const struct member *member)
{
	struct stat status;

	if (fstat(member->device.descriptor, &status))
		return 0;
	return htole64(S_ISBLK(status.st_mode)
			       ? status.st_rdev
			       : XXH3_64bits_withSeed(&status.st_ino, sizeof(status.st_ino),
						      status.st_dev));
}

static void use_members(struct claim *claim, struct member *const members[MIRROR_MEMBERS])
{
	for (unsigned int i = 0; i < MIRROR_MEMBERS; i++) {
		claim->members[i] = members[i];
		claim->own.devices[i].node = members[i] ? node_of(members[i]) : 0;
		claim->own.devices[i].identity = members[i] ? digest(members[i]->identity, 0) : 0;
	}
}

static bool shares_device(const struct disk_claim *own, const struct disk_claim *other,
			  bool by_node)
{
	for (unsigned int i = 0; i < MIRROR_MEMBERS; i++)
		for (unsigned int j = 0; j < MIRROR_MEMBERS; j++)
			if (own->devices[i].node &&
			    (by_node ? own->devices[i].node == other->devices[j].node
				     : own->devices[i].identity == other->devices[j].identity))
				return true;
	return false;
}

static bool has_its_lock(const struct disk_claim *own, const struct disk_claim *other)
{
	return other->boot == own->boot && shares_device(own, other, true);
}

static bool may_be_alive(const struct disk_claim *own, const struct disk_claim *other)
{
	if (other->released || has_its_lock(own, other))
		return false;
	/* This server has booted since, or this is a copy; but not a second path to the SSD. */
	return other->server != own->server ||
	       (other->boot == own->boot && shares_device(own, other, false));
}

/* Sets `previous`, to a holder that may be alive if the members name several. */
static bool find_holder(struct claim *claim, const uint8_t *bytes)
{
	for (size_t at = 0; at < ALL_BYTES; at += MEMBER_BYTES) {
		const uint8_t *block = bytes + at;

		if (claim_judge(claim, block) == CLAIM_NOBODYS)
			block += CLAIM_SIZE;
		if (claim_judge(claim, block) != CLAIM_ANOTHERS)
			continue;
		memcpy(&claim->previous, block, sizeof(claim->previous));
		if (may_be_alive(&claim->own, &claim->previous))
			return true;
	}
	return false;
}

static int refuse(const struct claim *claim, struct error *error)
{
	return error_set(error, -EUSERS, "%s is in use on the server %s; stop its LUNs there first",
			 claim->path,
			 *claim->previous.name ? claim->previous.name : "that shares it");
}

int claim_await(struct claim *claim, struct member *const members[MIRROR_MEMBERS],
		struct error *error)
{
	use_members(claim, members);
	read_all(claim, claim->before);
	if (!find_holder(claim, claim->before))
		return 0;

	uint64_t end_ns = clock_monotonic_ns() + TAKEOVER_NS;

	for (bool last = false; !last;) {
		usleep(WATCH_INTERVAL_US);
		last = clock_monotonic_ns() >= end_ns;
		read_all(claim, claim->buffer);
		if (!memcmp(claim->before, claim->buffer, ALL_BYTES))
			continue;
		memcpy(claim->before, claim->buffer, ALL_BYTES);
		return find_holder(claim, claim->before) ? refuse(claim, error) : 0;
	}
	return 0;
}

bool claim_was_foreign(const struct claim *claim)
{
	return claim->previous.token && claim->previous.server != claim->own.server;
}

bool claim_was_unlocked(const struct claim *claim)
{
	return claim->previous.token && !has_its_lock(&claim->own, &claim->previous);
}

bool claim_renew(struct claim *claim)
{
	write_all(claim, HEARTBEAT_OFFSET);
	read_all(claim, claim->buffer);
	/* An owner's block that has not changed is one that could not be written. */
	for (size_t at = 0; at < ALL_BYTES; at += MEMBER_BYTES)
		if (claim_judge(claim, claim->buffer + at) == CLAIM_ANOTHERS &&
		    memcmp(claim->buffer + at, claim->before + at, CLAIM_SIZE) != 0)
			claim->held = false;
	return claim->held;
}

int claim_take(struct claim *claim, struct error *error)
{
	write_all(claim, OWNER_OFFSET);
	read_all(claim, claim->buffer);
	claim->held = true;
	for (size_t at = CLAIM_SIZE; at < ALL_BYTES; at += MEMBER_BYTES)
		claim->held &= !memcmp(claim->buffer + at, claim->before + at, CLAIM_SIZE);
	return claim->held && claim_renew(claim) ? 0 : refuse(claim, error);
}

static void *keep_renewing(void *context)
{
	struct claim *claim = context;
	struct timespec next;

	do {
		clock_gettime(CLOCK_MONOTONIC, &next);
		next.tv_sec += RENEWAL_NS / NS_PER_SECOND;
	} while (sem_clockwait(&claim->stop, CLOCK_MONOTONIC, &next) && claim_renew(claim));
	return NULL;
}

void claim_keep(struct claim *claim, bool keep)
{
	if (keep && !claim->kept) {
		sem_init(&claim->stop, 0, 0);
		claim->kept = !pthread_create(&claim->keeper, NULL, keep_renewing, claim);
	} else if (!keep && claim->kept) {
		sem_post(&claim->stop);
		pthread_join(claim->keeper, NULL);
		sem_destroy(&claim->stop);
		claim->kept = false;
	}
}

void claim_release(struct claim *claim, struct member *const members[MIRROR_MEMBERS])
{
	memcpy(claim->members, members, sizeof(claim->members));
	if (!claim->held || !claim_renew(claim))
		return;
	claim->own.released = 1;
	write_all(claim, OWNER_OFFSET);
	claim->held = false;
}
