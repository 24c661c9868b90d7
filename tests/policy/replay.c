#include "tests/policy/replay.h"

#include <stdlib.h>

#include "backing/policy/simulator.h"
#include "common/macros.h"

/* Seconds for 4 KiB: a 15,000 rpm disk seeking and streaming, and the SSD of the paper's Table 2.
 */
#define DISK_SEEK 5.4e-3
#define DISK_STREAM (4096 / 150e6)
#define SSD_READ (4096 / 270e6)
#define SSD_WRITE (4096 / 205e6)
/* Cleaning is sorted and merged: say one seek for 128 KiB. */
#define WRITE_BACK (SSD_READ + DISK_STREAM + DISK_SEEK / 32)

/* The disk seeks unless the block lies just ahead of its head, which is where it last stopped. */
static double disk_seconds(uint64_t *head, const struct step *step)
{
	uint64_t place = step->number ^ (uint64_t)step->volume << 56, ahead = place - *head;

	*head = place + 1;
	return DISK_STREAM + MIN(DISK_SEEK, (double)ahead * DISK_STREAM);
}

static double cost(uint64_t *head, const struct step *step, enum simulator_outcome outcome)
{
	if (outcome == SIMULATOR_BYPASSED)
		return disk_seconds(head, step);
	if (step->write)
		return SSD_WRITE;
	return outcome == SIMULATOR_HIT ? SSD_READ : disk_seconds(head, step) + SSD_WRITE;
}

struct score replay_policy(const struct workload *workload, enum policy_kind kind,
			   enum cache_scans scans, uint32_t capacity)
{
	struct policy_settings settings;
	struct score score = { 0 };
	uint64_t head = 0;

	policy_settings_init(&settings);
	settings.kind = kind;
	settings.cache_scans = scans;

	struct simulator *simulator = simulator_create(&settings, capacity);

	if (!simulator)
		abort();
	for (size_t i = 0; i < workload->count; i++) {
		const struct step *step = &workload->steps[i];
		struct policy_access access = {
			.block = { step->number, step->volume, step->io_class, step->write },
			.write = step->write,
			.guessed = step->guessed,
		};

		if (step->discard) {
			simulator_discard(simulator, step->volume, step->number, 1);
			continue;
		}

		enum simulator_outcome outcome = simulator_access(simulator, &access);

		score.accesses++;
		score.hits += outcome == SIMULATOR_HIT;
		score.ssd_writes +=
			outcome == SIMULATOR_ALLOCATED || (outcome == SIMULATOR_HIT && step->write);
		score.seconds += cost(&head, step, outcome);
	}
	score.seconds += (double)simulator_written_back(simulator) * WRITE_BACK;
	simulator_destroy(simulator);
	return score;
}
