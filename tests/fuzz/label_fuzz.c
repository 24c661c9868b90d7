/*
 * Any label that decodes is stored and read back unchanged, and the verdict on two members does not
 * depend on which of them was named. The input is a list of changes to two sound labels.
 */
#include <endian.h>
#include <stdlib.h>
#include <string.h>
#include <xxhash.h>

#include "backing/mirror/label.h"

#define CHANGE_SIZE 4 /* the member, two bytes of offset, and the new byte */

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t length);

static void seal(struct disk_label *disk)
{
	size_t start = offsetof(struct disk_label, uuid);

	disk->checksum = htole64(XXH3_64bits((uint8_t *)disk + start, sizeof(*disk) - start));
}

static void check_round_trip(const struct label *label)
{
	uint8_t stored[LABEL_SIZE], again[LABEL_SIZE];
	struct label restored;

	label_plan(label, label->self, NULL, stored, false);
	if (!label_decode(&restored, stored, sizeof(stored)))
		abort();
	label_plan(&restored, restored.self, NULL, again, false);
	if (memcmp(stored, again, sizeof(stored)) != 0)
		abort();
}

static void check_verdict(const struct label *one, const struct label *other)
{
	static const enum label_verdict reversed[] = {
		[LABELS_FIRST_LEADS] = LABELS_SECOND_LEADS,
		[LABELS_SECOND_LEADS] = LABELS_FIRST_LEADS,
		[LABELS_AGREE] = LABELS_AGREE,
		[LABELS_SPLIT] = LABELS_SPLIT,
	};
	enum label_verdict verdict = label_compare(one, other);

	/* Of two unfinished copies, neither is served. */
	if ((label_is_whole(one) || label_is_whole(other)) &&
	    label_compare(other, one) != reversed[verdict])
		abort();
	if (verdict == LABELS_AGREE && (label_rejects(one, other) || label_rejects(other, one)))
		abort();
}

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t length)
{
	static const struct label sound = {
		.generation = 2,
		.token = 3,
		.previous_token = 1,
		.members = { { 1, MEMBER_CURRENT, "one", "/a" },
			     { 3, MEMBER_CURRENT, "two", "/b" } },
	};
	uint8_t stored[MIRROR_MEMBERS][LABEL_SIZE];
	struct label labels[MIRROR_MEMBERS];

	label_decode(&labels[0], bytes, length);
	for (unsigned int i = 0; i < MIRROR_MEMBERS; i++)
		label_plan(&sound, i, NULL, stored[i], false);
	for (; length >= CHANGE_SIZE; bytes += CHANGE_SIZE, length -= CHANGE_SIZE) {
		size_t offset = (bytes[1] << 8 | bytes[2]) % sizeof(struct disk_label);
		/* Or from there to the end, which leaves texts without their ends. */
		size_t count = bytes[0] & 2 ? sizeof(struct disk_label) - offset : 1;

		memset(stored[bytes[0] & 1] + offset, bytes[3], count);
	}
	for (unsigned int i = 0; i < MIRROR_MEMBERS; i++) {
		seal((struct disk_label *)stored[i]);
		if (!label_decode(&labels[i], stored[i], sizeof(struct disk_label)))
			return 0;
		check_round_trip(&labels[i]);
	}
	check_verdict(&labels[0], &labels[1]);
	return 0;
}
