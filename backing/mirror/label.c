#include "backing/mirror/label.h"

#include <endian.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <xxhash.h>

#define CHECKSUM_START offsetof(struct disk_label, uuid)

static bool has_expelled(const struct label *label, const struct label *other)
{
	const struct label_member *entry = &label->members[other->self];

	return entry->id == other->members[other->self].id && entry->state == MEMBER_OUT;
}

bool label_rejects(const struct label *label, const struct label *other)
{
	return label->members[other->self].id != other->members[other->self].id ||
	       has_expelled(label, other);
}

/* A crash may come between the writing of one member's label and the other's. */
static bool are_in_step(const struct label *first, const struct label *second)
{
	return first->token == second->token || first->previous_token == second->token ||
	       second->previous_token == first->token;
}

enum label_verdict label_compare(const struct label *first, const struct label *second)
{
	bool first_rejects = label_rejects(first, second);
	bool second_rejects = label_rejects(second, first);

	if (!label_is_whole(first) || !label_is_whole(second))
		return label_is_whole(second) ? LABELS_SECOND_LEADS : LABELS_FIRST_LEADS;
	if (first_rejects && second_rejects)
		return LABELS_SPLIT;
	if (has_expelled(first, second))
		return LABELS_FIRST_LEADS;
	if (has_expelled(second, first))
		return LABELS_SECOND_LEADS;
	if (!first_rejects && !second_rejects && are_in_step(first, second))
		return LABELS_AGREE;
	/* One has been replaced, or is an old image of itself. */
	if (first->generation == second->generation)
		return LABELS_SPLIT;
	return first->generation > second->generation ? LABELS_FIRST_LEADS : LABELS_SECOND_LEADS;
}

int label_check_path(const char *path, struct error *error)
{
	if (strlen(path) < LABEL_PATH_SIZE && !strchr(path, '\n'))
		return 0;
	return error_set(error, -ENAMETOOLONG,
			 "%.200s cannot name a member: use a path of one line, under %d bytes",
			 path, LABEL_PATH_SIZE);
}

uint64_t label_random(void)
{
	uint64_t number;

	arc4random_buf(&number, sizeof(number));
	return number | 1;
}

void label_advance(struct label *label)
{
	label->generation++;
	label->previous_token = label->token;
	label->token = label_random();
}

static uint64_t checksum_of(const struct disk_label *disk)
{
	return XXH3_64bits((const char *)disk + CHECKSUM_START, sizeof(*disk) - CHECKSUM_START);
}

bool label_decode(struct label *label, const void *bytes, size_t length)
{
	const struct disk_label *disk = bytes;

	if (length < sizeof(*disk) || memcmp(disk->magic, LABEL_MAGIC, sizeof(disk->magic)) != 0 ||
	    le64toh(disk->checksum) != checksum_of(disk) || le32toh(disk->self) >= MIRROR_MEMBERS)
		return false;
	*label = (struct label){
		.generation = le64toh(disk->generation),
		.token = le64toh(disk->token),
		.previous_token = le64toh(disk->previous_token),
		.self = le32toh(disk->self),
	};
	memcpy(label->uuid, disk->uuid, sizeof(label->uuid));
	for (unsigned int i = 0; i < MIRROR_MEMBERS; i++) {
		const struct disk_member *from = &disk->members[i];
		struct label_member *to = &label->members[i];

		if (le32toh(from->state) > MEMBER_OUT)
			return false;
		to->id = le64toh(from->id);
		to->state = le32toh(from->state);
		memcpy(to->identity, from->identity, sizeof(to->identity) - 1);
		memcpy(to->path, from->path, sizeof(to->path) - 1);
	}
	return true;
}

bool label_read(struct label *label, struct device *device, const uint8_t *uuid,
		bool *copy_is_newer)
{
	_Alignas(LABEL_SIZE) uint8_t bytes[LABEL_SIZE];
	struct label candidate;
	bool found = false;

	for (int copy = 0; copy < 2; copy++) {
		if (device_read(device, copy ? LABEL_COPY_OFFSET : LABEL_OFFSET, bytes,
				LABEL_SIZE) ||
		    !label_decode(&candidate, bytes, LABEL_SIZE) ||
		    (uuid && memcmp(candidate.uuid, uuid, sizeof(candidate.uuid)) != 0) ||
		    (found && candidate.generation <= label->generation))
			continue;
		*label = candidate;
		*copy_is_newer = copy;
		found = true;
	}
	return found;
}

struct twin_write label_plan(const struct label *label, unsigned int self, struct device *device,
			     void *buffer, bool copy_is_newer)
{
	struct disk_label *disk = memset(buffer, 0, LABEL_SIZE);

	memcpy(disk->magic, LABEL_MAGIC, sizeof(disk->magic));
	memcpy(disk->uuid, label->uuid, sizeof(disk->uuid));
	disk->generation = htole64(label->generation);
	disk->token = htole64(label->token);
	disk->previous_token = htole64(label->previous_token);
	disk->self = htole32(self);
	for (unsigned int i = 0; i < MIRROR_MEMBERS; i++) {
		const struct label_member *from = &label->members[i];
		struct disk_member *to = &disk->members[i];

		to->id = htole64(from->id);
		to->state = htole32(from->state);
		memcpy(to->identity, from->identity, strlen(from->identity));
		memcpy(to->path, from->path, strlen(from->path));
	}
	disk->checksum = htole64(checksum_of(disk));
	return (struct twin_write){
		.device = device,
		.offsets = { copy_is_newer ? LABEL_OFFSET : LABEL_COPY_OFFSET,
			     copy_is_newer ? LABEL_COPY_OFFSET : LABEL_OFFSET },
		.buffer = buffer,
		.length = LABEL_SIZE,
	};
}
