/*
 * The label is the one thing in which a mirror's members differ. It says which member this is, and
 * what it last knew of the other. A cache that has never been mirrored has none.
 */
#pragma once

#include "backing/io/twin.h"
#include "backing/metadata/format.h"

struct label_member {
	uint64_t id; /* new each time that a device joins */
	enum disk_member_state state;
	char identity[DEVICE_IDENTITY_SIZE];
	char path[LABEL_PATH_SIZE];
};

struct label {
	uint8_t uuid[16];
	uint64_t generation;
	uint64_t token, previous_token;
	unsigned int self;
	struct label_member members[MIRROR_MEMBERS];
};

/* What the labels of two members say about them. */
enum label_verdict {
	LABELS_FIRST_LEADS,
	LABELS_SECOND_LEADS,
	LABELS_AGREE,
	LABELS_SPLIT, /* each may have writes that the other lacks */
};

static inline bool label_is_whole(const struct label *label)
{
	return label->members[label->self].state == MEMBER_CURRENT;
}

/* Whether the member with this label has gone on without that one. */
bool label_rejects(const struct label *label, const struct label *other);
enum label_verdict label_compare(const struct label *first, const struct label *second);

/* Refuses a path that a label cannot hold. */
int label_check_path(const char *path, struct error *error);
/* Never 0. */
uint64_t label_random(void);
/* Begins the next generation. */
void label_advance(struct label *label);

/* False unless the bytes are a whole label. */
bool label_decode(struct label *label, const void *bytes, size_t length);
/* Blocks. False if neither copy is a label of this cache. */
bool label_read(struct label *label, struct device *device, const uint8_t *uuid,
		bool *copy_is_newer);
/* Fills a buffer of LABEL_SIZE with the label of member `self`, and plans its writing. */
struct twin_write label_plan(const struct label *label, unsigned int self, struct device *device,
			     void *buffer, bool copy_is_newer);
