/*
 * Remembers every record that a test appends, in order, and judges a volume against that. A
 * record's time is its number in the model, and its payload follows from that number.
 */
#pragma once

#include "capture/streamfs/streamfs.h"
#include "tests/support/unit.h"

#define MODEL_BLOCK_SIZE STREAMFS_MIN_BLOCK_SIZE
/* A device with room for so many blocks. */
#define MODEL_DEVICE_SIZE(blocks) \
	((1280U << 10) + ((blocks) + 1 + (blocks) / 384) * MODEL_BLOCK_SIZE)

/* For a call that takes `&error`. */
#define ck_assert_works(call)                                                           \
	do {                                                                            \
		struct error error = { "" };                                            \
		int outcome_ = (call);                                                  \
		if (outcome_ != 0)                                                      \
			ck_abort_msg("%s gave %d: %s", #call, outcome_, error.message); \
	} while (0)

struct model_record {
	struct streamfs_handle handle;
	uint32_t stream;
	unsigned int lane;
};

struct model {
	struct model_record *records;
	size_t count;
};

void model_format(const struct streamfs_location *location);
struct streamfs_writer *model_open_writer(const struct streamfs_location *location);
struct streamfs_reader *model_open_reader(const struct streamfs_location *location);
/* With a data lane and an index lane. */
uint32_t model_add_stream(struct streamfs_writer *writer, const char *name, uint64_t guarantee);

/* Returns what streamfs_write() does. */
int model_append(struct model *model, struct streamfs_writer *writer, uint32_t stream,
		 unsigned int lane, uint32_t length);
/* Records of random lengths: mostly data, and now and then index. */
void model_fill(struct model *model, struct streamfs_writer *writer, uint32_t stream,
		uint64_t bytes, uint64_t *seed);
/* Whether these are the record's bytes from `offset` on. */
bool model_matches(size_t number, uint32_t offset, const void *bytes, uint32_t length);
/* A copy that knows only the first so many records. */
struct model model_prefix(const struct model *model, size_t count);
void model_clear(struct model *model);

/*
 * NULL if the reader sees the state after some record, with at least the first `least` among them:
 * in each lane an unbroken run up to that point, with every guarantee held and every index record
 * that covers held data. Otherwise, what is wrong. `*seen` may be NULL.
 */
const char *model_judge(const struct model *model, struct streamfs_reader *reader, size_t least,
			size_t *seen);
/* Fails the test unless a new reader sees everything. */
void model_verify(const struct model *model, const struct streamfs_location *location);
