#include "tests/policy/replay.h"

#include <stdlib.h>

#include "backing/policy/simulator.h"

/* Seconds for 4 KiB: a 15,000 rpm disk seeking and streaming, and the SSD of the paper's Table 2.
 */
#define DISK_SEEK 5.4e-3
#define DISK_STREAM (4096 / 150e6)
#define SSD_READ (4096 / 270e6)
#define SSD_WRITE (4096 / 205e6)

/* Scans and temporary data stream. Cleaning is left out, as it happens in the background. */
static double cost(const struct step *step, enum simulator_outcome outcome)
{
	bool streams = step->io_class == CLASS_SEQUENTIAL || step->io_class == CLASS_TEMP;
	double disk = streams ? DISK_STREAM : DISK_SEEK;

	if (outcome == SIMULATOR_BYPASSED)
		return disk;
	if (step->write)
		return SSD_WRITE;
	return outcome == SIMULATOR_HIT ? SSD_READ : disk + SSD_WRITE;
}

struct score replay_policy(const struct workload *workload, enum policy_kind kind,
			   uint32_t capacity)
{
	struct policy_settings settings;
	struct score score = { 0 };

	policy_settings_init(&settings);
	settings.kind = kind;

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
		score.seconds += cost(step, outcome);
	}
	simulator_destroy(simulator);
	return score;
}
