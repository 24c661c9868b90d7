/* One device of a mirror. */
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/param.h>

#include "backing/mirror/mirror.h"

/* The mirror's own device sets the limit; this leaves room for repairs beside that. */
#define MEMBER_DEPTH_LIMIT 640
/* Between two of these, the claim's heartbeat gets through, and a signal ends the process. */
#define DISCARD_STEP (UINT64_C(256) << 20)

static struct device_limits limits_of(const struct device *device)
{
	struct device_limits limits = { .size = device->size };

	if (device->queue->operations->limits)
		device->queue->operations->limits(device, &limits);
	return limits;
}

const char *member_find_loss(const struct member *member)
{
	struct device_limits limits = limits_of(&member->device);

	if (limits.nameless && member->had_name)
		return "has been deleted";
	return limits.size < member->mirror->device->size ? "has shrunk" : NULL;
}

int member_open(struct member **opened, struct io_queue *queue, const char *path,
		const struct device_open_options *options, struct error *error)
{
	struct member *member = calloc(1, sizeof(*member));

	if (!member || !(member->label_bytes = io_allocate(LABEL_SIZE))) {
		free(member);
		error_set(error, -ENOMEM, "no memory to open %s", path);
		return -ENOMEM;
	}

	int result = device_open(&member->device, queue, path, options, error);

	if (!result)
		result = queue->operations->identify(queue, path, member->identity, error);
	if (result) {
		member_close(member);
		return result;
	}
	snprintf(member->path, sizeof(member->path), "%s", path);
	member->device.depth_limit = MEMBER_DEPTH_LIMIT;
	member->had_name = !limits_of(&member->device).nameless;
	*opened = member;
	return 0;
}

void member_close(struct member *member)
{
	if (!member)
		return;
	device_close(&member->device);
	free(member->label_bytes);
	free(member);
}

int member_wipe(struct member *member)
{
	void *zeros = io_allocate(JOURNAL_OFFSET);

	if (!zeros)
		return -ENOMEM;
	memset(zeros, 0, JOURNAL_OFFSET);

	int result = device_write(&member->device, 0, zeros, JOURNAL_OFFSET);

	free(zeros);
	return result ? result : device_flush(&member->device);
}

int member_extend(struct member *member, uint64_t size)
{
	return member->device.queue->operations->extend(&member->device, size);
}

/* Outside the member's patience: a slow discard does not mean that it hangs. */
void member_discard(struct member *member, uint64_t from, uint64_t to)
{
	struct io_queue *queue =
		member->patience.below ? member->patience.below : member->device.queue;
	struct io io = { &member->device, IO_DISCARD, .offset = from };

	if (member->device.is_file || !member->device.takes_discards)
		return;
	for (; io.offset < to; io.offset += io.length) {
		io.length = MIN(to - io.offset, DISCARD_STEP - io.offset % DISCARD_STEP);
		if (queue->operations->run(&io))
			return;
	}
}

static int check_former_member(const struct member *member, const struct label *label,
			       struct error *error)
{
	if (!label_is_whole(label) || label->members[!label->self].state == MEMBER_CURRENT)
		return 0;
	return error_set(
		error, -ENOTEMPTY,
		"%s has gone on alone, and may have writes that this cache lacks; use --force to lose them",
		member->path);
}

static int check_cache(const struct member *member, const struct superblock *superblock,
		       struct error *error)
{
	for (int number = 0; number < CACHE_MAX_VOLUMES; number++)
		if (superblock->volumes[number].used)
			return error_set(
				error, -ENOTEMPTY,
				"%s is another cache, and has disks; detach them, or use --force to overwrite it",
				member->path);
	return 0;
}

int member_check_unused(struct member *member, const struct label *label, struct error *error)
{
	struct superblock *superblock = calloc(1, sizeof(*superblock));
	struct label theirs;
	struct error cause;

	if (!superblock)
		return error_set(error, -ENOMEM, "no memory to read %s", member->path);

	int result = superblock_read(superblock, &member->device, member->path, &cause);

	if ((!result || result == -EBADMSG) &&
	    label_read(&theirs, &member->device, label->uuid, &member->label_copy_is_newer))
		result = check_former_member(member, &theirs, error);
	else if (!result)
		result = check_cache(member, superblock, error);
	else if (result == -EMEDIUMTYPE)
		result = 0;
	else
		error_set(error, result, "%.400s, or use --force to overwrite it", cause.message);
	superblock_clear(superblock);
	free(superblock);
	return result;
}
