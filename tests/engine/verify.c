/* Checks a cache after a crash. */
#include <string.h>
#include <sys/param.h>

#include "classifier/class.h"
#include "tests/engine/load.h"

#define READ_DEPTH 16

/* Block by block, or a read would take clean blocks from the disk along with the misses. */
static bool read_volume(struct rig *rig, int volume, uint8_t *bytes)
{
	uint64_t size = volume_size(rig->volumes[volume]);
	struct cache_request reads[READ_DEPTH] = { 0 };
	bool failed = false;

	for (uint64_t i = 0; i < howmany(size, BLOCK) + READ_DEPTH; i++) {
		struct cache_request *read = &reads[i % READ_DEPTH];

		failed |= rig_await(rig, read) != 0;
		if (i * BLOCK >= size)
			continue;
		*read = (struct cache_request){ CACHE_READ, .offset = i * BLOCK,
						.length = MIN(size - i * BLOCK, BLOCK),
						.buffer = bytes + i * BLOCK,
						.io_class = CLASS_SEQUENTIAL };
		rig_submit(rig, volume, read);
	}
	return !failed;
}

static const char *verify_volume(struct rig *rig, struct oracle *oracle, bool power_was_cut,
				 uint8_t *bytes)
{
	if (!read_volume(rig, oracle->volume, bytes))
		return "a read failed";

	int sector = oracle_check(oracle, bytes, power_was_cut);

	if (sector < 0)
		return NULL;
	error_set(&rig->error, 0, "volume %d, sector %d is too old or foreign", oracle->volume,
		  sector);
	return rig->error.message;
}

/* A "clean" block that differs from the disk would change its contents when it is evicted. */
static const char *verify_disk(struct rig *rig, const struct oracle *oracle, const uint8_t *bytes)
{
	uint8_t sector[ORACLE_SECTOR];

	if (rig_job(rig, CACHE_JOB_FLUSH, oracle->volume, false))
		return rig->error.message;
	for (uint64_t offset = 0; offset < oracle->sectors * ORACLE_SECTOR;
	     offset += ORACLE_SECTOR) {
		image_read(&rig_disk(rig, oracle->volume)->current, offset, sector, ORACLE_SECTOR);
		if (memcmp(sector, bytes + offset, ORACLE_SECTOR) != 0)
			return "after a flush the disk differs from what was read";
	}
	return NULL;
}

const char *load_verify(struct rig *rig, struct oracle *oracles, bool power_was_cut,
			uint8_t **bytes)
{
	const char *problem = NULL;

	if (rig_open(rig))
		return rig->error.message;
	if (strstr(rig->log, "has changed"))
		return "a disk seemed to have been written without the cache";

	/* On the stack: under ASan, fresh pages for each of thousands of crashes cost too much. */
	_Alignas(CACHE_BLOCK_SIZE) uint8_t scratch[ORACLE_MAX_SECTORS * ORACLE_SECTOR];

	/* Under this policy the reads below change nothing in the cache. */
	rig_set(rig, "policy", "paper");
	for (int volume = 0; volume < RIG_VOLUMES && !problem; volume++) {
		uint8_t *contents = bytes ? bytes[volume] : scratch;

		problem = verify_volume(rig, &oracles[volume], power_was_cut, contents);
		if (!problem && !bytes)
			problem = verify_disk(rig, &oracles[volume], contents);
	}

	struct cache_stats stats = rig_stats(rig);

	if (!problem && (stats.damaged_clean_blocks || stats.damaged_dirty_blocks))
		return "a crash left a damaged block";
	return problem;
}
