#include "backing/io/depth.h"

#include <sys/param.h>

#include "backing/io/share.h"
#include "common/clock.h"

#define EPOCH_SAMPLES 32
#define EPOCH_SAMPLES_PER_DEPTH 16
#define EPOCH_NS (100 * NS_PER_MS)
/* Twice the depth must be this much faster to be taken, and this much to be kept. */
#define GAIN_TO_DEEPEN 1.15
#define GAIN_TO_STAY 1.08
/* On top of those. It is more than a single drive gains by sorting, and less than an array does. */
#define FRUGAL_GAIN 1.2
/* A rate that moves this much is another workload, or another disk. */
#define CHANGE 1.5
/* A trial costs either latency or throughput, so fruitless ones become rare. */
#define FIRST_PAUSE 4
#define LONGEST_PAUSE 256

void depth_tuner_init(struct depth_tuner *tuner)
{
	*tuner = (struct depth_tuner){ .depth = 1, .settled = 1, .pause = FIRST_PAUSE };
}

void depth_tuner_set_frugal(struct depth_tuner *tuner, bool frugal)
{
	if (frugal == tuner->frugal)
		return;
	depth_tuner_init(tuner);
	tuner->frugal = frugal;
}

static void move_to(struct depth_tuner *tuner, uint32_t depth)
{
	tuner->stale = depth == tuner->depth ? 0 : MAX(depth, tuner->depth);
	tuner->depth = depth;
}

static void end_trial(struct depth_tuner *tuner, double rate)
{
	double more = tuner->frugal ? FRUGAL_GAIN : 1;
	bool better = tuner->depth > tuner->settled ? rate > tuner->rate * GAIN_TO_DEEPEN * more
						    : rate * GAIN_TO_STAY * more > tuner->rate;

	if (better) {
		tuner->settled = tuner->depth;
		tuner->rest = 0;
		tuner->pause = FIRST_PAUSE;
		return;
	}
	move_to(tuner, tuner->settled);
	tuner->downward = !tuner->downward;
	tuner->rest = tuner->pause;
	tuner->pause = MIN(4 * tuner->pause, LONGEST_PAUSE);
}

static void consider_trial(struct depth_tuner *tuner, double rate)
{
	bool may_deepen = tuner->depth < DEPTH_MOST && 2 * tuner->epoch.held > tuner->epoch.samples;

	if (tuner->rest && rate < tuner->rate * CHANGE && tuner->rate < rate * CHANGE) {
		tuner->rest--;
		return;
	}
	if (tuner->rest)
		tuner->downward = false;
	tuner->rate = rate;
	if (tuner->depth == 1 || !may_deepen)
		tuner->downward = tuner->depth > 1;
	if (tuner->downward)
		move_to(tuner, tuner->depth / 2);
	else if (may_deepen)
		move_to(tuner, tuner->depth * 2);
}

void depth_tuner_sample(struct depth_tuner *tuner, uint64_t work, uint64_t ns, uint32_t demand)
{
	struct depth_epoch *epoch = &tuner->epoch;

	if (tuner->stale) {
		tuner->stale--;
		return;
	}
	/* So light a load runs the same at every depth that might be tried. */
	if (demand <= MAX(tuner->settled / 2, 1))
		return;
	epoch->work += work;
	epoch->ns += ns;
	epoch->samples++;
	epoch->held += demand > tuner->depth;
	if (epoch->ns < EPOCH_NS ||
	    epoch->samples < MAX(EPOCH_SAMPLES, EPOCH_SAMPLES_PER_DEPTH * tuner->settled))
		return;

	double rate = (double)epoch->work / (double)epoch->ns;

	if (tuner->depth == tuner->settled)
		consider_trial(tuner, rate);
	else
		end_trial(tuner, rate);
	*epoch = (struct depth_epoch){ 0 };
}
