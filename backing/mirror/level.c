#include "backing/mirror/level.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "backing/mirror/witness.h"

/* Each member has its own better copy, which must be overwritten last. */
int mirror_level_superblocks(struct mirror *mirror, const struct superblock *superblock)
{
	uint8_t *buffer = io_allocate(SUPERBLOCK_MAX_SIZE);
	int result = 0;

	if (!buffer)
		return -ENOMEM;

	uint32_t length = superblock_encode(superblock, buffer);

	for (unsigned int i = 0; i < MIRROR_MEMBERS && !result; i++) {
		struct member *member = mirror->members[i];

		if (!member)
			continue;

		struct twin_write twin = superblock_plan(&member->device, buffer, length,
							 member->superblock_copy_is_newer);

		result = twin_run(&twin);
		if (result && mirror_fail(mirror, i, result))
			result = mirror_store_labels(mirror);
	}
	free(buffer);
	return result;
}

int mirror_begin(struct mirror *mirror, struct superblock *superblock)
{
	if (!mirror->labelled)
		return 0;
	mirror->labels_due = true;
	superblock->mirrored = true;

	int result = mirror_store_labels(mirror);

	return result || !mirror->superblocks_differ ? result
						     : mirror_level_superblocks(mirror, superblock);
}

int mirror_label_new(struct member *const members[MIRROR_MEMBERS], const uint8_t *uuid,
		     bool tells_host)
{
	struct label label = { 0 };
	int result = 0;

	memcpy(label.uuid, uuid, sizeof(label.uuid));
	label_advance(&label);
	for (unsigned int i = 0; i < MIRROR_MEMBERS; i++) {
		struct label_member *entry = &label.members[i];

		entry->id = label_random();
		entry->state = MEMBER_CURRENT;
		memcpy(entry->identity, members[i]->identity, sizeof(entry->identity));
		memcpy(entry->path, members[i]->path, sizeof(entry->path));
	}
	for (unsigned int i = 0; i < MIRROR_MEMBERS && !result; i++) {
		struct twin_write twin =
			label_plan(&label, i, &members[i]->device, members[i]->label_bytes, false);

		result = twin_run(&twin);
		/* Each opening tries this again, and complains. */
		if (!result && tells_host)
			witness_note_path(members[i]->path, &label);
	}
	return result;
}
