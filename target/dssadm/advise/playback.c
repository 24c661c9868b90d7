#include "target/dssadm/advise/playback.h"

#include <errno.h>

#include "backing/policy/simulator.h"
#include "common/macros.h"

/* With the default `read_ahead`, which only `adaptive` uses. */
#define SCAN_BLOCKS_PER_SEEK 512
/* Cleaning is sorted and merged. */
#define CLEANED_BLOCKS_PER_SEEK 32

/* How many of the accesses from `first` on are one request, or what the sample has of one. */
static size_t request_length(const struct accesses *accesses, size_t first)
{
	const struct block_access *list = accesses->list + first;
	size_t count = 1;

	while (first + count < accesses->count && list[count].follows && !list[count].starts &&
	       list[count].number == list[0].number + count)
		count++;
	return count;
}

/* Returns the blocks that go to the disk. */
static uint64_t play_write(struct simulator *simulator, struct policy_access access)
{
	uint64_t bypassed = 0;

	for (uint64_t i = 0; i < access.request.count; i++, access.block.number++)
		bypassed += simulator_access(simulator, &access) == SIMULATOR_BYPASSED;
	return bypassed;
}

int playback_run(const struct playback *playback, const struct accesses *accesses,
		 struct playback_outcome *outcome)
{
	struct simulator *simulator = simulator_create(&playback->settings, playback->capacity);
	double seeks = 0, moved = 0;
	bool head_is_there = false;

	if (!simulator)
		return -ENOMEM;
	*outcome = (struct playback_outcome){ 0 };
	for (unsigned int volume = 0; volume < POLICY_VOLUMES; volume++)
		policy_set_disk(simulator_policy(simulator), volume, playback->disk);
	for (size_t i = 0, count; i < accesses->count; i += count) {
		const struct block_access *next = &accesses->list[i];
		bool guessed = !next->hint || !playback->heeds_hints;

		count = request_length(accesses, i);
		if (next->unmapped) {
			simulator_discard(simulator, next->volume, next->number, next->unmapped);
			count = 1;
			continue;
		}

		struct policy_access access = {
			.block = { next->number, next->volume, guessed ? next->guess : next->hint,
				   next->write },
			.write = next->write,
			.guessed = guessed,
			.request = { next->number, count },
		};
		struct simulator_read read = { 0 };

		if (next->write)
			read.fetched.count = play_write(simulator, access);
		else
			read = simulator_read(simulator, access);

		bool read_ahead = playback->settings.kind == POLICY_ADAPTIVE && !next->write &&
				  access.block.io_class == CLASS_SEQUENTIAL;
		double blocks = (double)read.fetched.count;

		if (read_ahead)
			seeks += blocks / SCAN_BLOCKS_PER_SEEK;
		else if (!next->follows || !head_is_there)
			seeks += MIN(blocks, 1);
		head_is_there = read.fetched.count;
		moved += blocks;
		outcome->misses += read.missed;
	}

	double cleaned = (double)simulator_written_back(simulator);

	outcome->stored = simulator_stored(simulator);
	outcome->disk_ns = (seeks + cleaned / CLEANED_BLOCKS_PER_SEEK) * playback->disk.seek_ns +
			   (moved + cleaned) * playback->disk.block_ns;
	simulator_destroy(simulator);
	return 0;
}
