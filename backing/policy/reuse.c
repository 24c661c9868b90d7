#include "backing/policy/reuse.h"

#include <stdlib.h>

#include "common/macros.h"

#define WAYS 8
#define MOST_SETS 4096U
/* The sample spans this many times as many blocks as the cache holds. */
#define REACH 8
/* Time at risk is counted by visiting each sample once in this many ticks. */
#define SWEEP_TICKS 16
#define REVIEW_TICKS 4
#define RETAINED_PER_REVIEW 0.98F
/* Sample-turnovers without reuse that each band is presumed to have, so that flukes count little.
 */
#define DOUBT 1.0F

bool reuse_init(struct reuse *reuse, uint32_t capacity)
{
	uint64_t wanted = (uint64_t)capacity * REACH / WAYS + 1;

	reuse->sets = (uint32_t)MIN(wanted, MOST_SETS);
	reuse->scan_sets = reuse->sets / 2 + 1;
	reuse->sampled_below = (uint32_t)((uint64_t)UINT32_MAX * reuse->sets / wanted);
	reuse->samples = calloc(1, reuse_memory(reuse));
	return reuse->samples;
}

void reuse_release(struct reuse *reuse)
{
	free(reuse->samples);
}

size_t reuse_memory(const struct reuse *reuse)
{
	return (size_t)(reuse->sets + reuse->scan_sets) * WAYS * sizeof(struct reuse_sample);
}

static struct reuse_sample *set_of(const struct reuse *reuse, uint64_t hash, bool scan)
{
	uint64_t set = (hash >> 48) * (scan ? reuse->scan_sets : reuse->sets) >> 16;

	return reuse->samples + WAYS * (set + (scan ? reuse->sets : 0));
}

static uint16_t tag_of(uint64_t hash)
{
	return (uint16_t)(hash >> 32);
}

static struct reuse_sample *find(const struct reuse *reuse, uint64_t hash)
{
	for (int scan = 0; scan < 2 && (uint32_t)hash <= reuse->sampled_below; scan++) {
		struct reuse_sample *set = set_of(reuse, hash, scan);

		for (size_t way = 0; way < WAYS; way++)
			if (set[way].tag == tag_of(hash) && set[way].queue_after)
				return &set[way];
	}
	return NULL;
}

static uint16_t age_of(const struct reuse_sample *sample, uint64_t now)
{
	return (uint16_t)(now - sample->stamp);
}

/* Dropping the oldest does not bias the tables: it stops adding time at risk as well as reuses. */
static struct reuse_sample *make_room(struct reuse_sample *set, uint64_t now)
{
	struct reuse_sample *oldest = set;

	for (size_t way = 0; way < WAYS; way++) {
		if (!set[way].queue_after)
			return &set[way];
		if (age_of(&set[way], now) > age_of(oldest, now))
			oldest = &set[way];
	}
	return oldest;
}

int reuse_queue(const struct reuse *reuse, uint64_t hash)
{
	const struct reuse_sample *sample = find(reuse, hash);

	return sample ? sample->queue_after - 1 : -1;
}

void reuse_credit(struct reuse *reuse, uint64_t hash, float value, uint64_t now)
{
	const struct reuse_sample *sample = find(reuse, hash);

	if (!sample)
		return;

	struct life_table *table = &reuse->tables[sample->queue_after - 1];
	unsigned int band = reuse_band(age_of(sample, now));

	table->reuses[band]++;
	table->savings[band] += value;
}

void reuse_forget(struct reuse *reuse, uint64_t hash)
{
	struct reuse_sample *sample = find(reuse, hash);

	if (sample)
		sample->queue_after = 0;
}

void reuse_follow(struct reuse *reuse, uint64_t hash, unsigned int queue, bool scan, uint64_t now)
{
	if ((uint32_t)hash > reuse->sampled_below)
		return;
	reuse_forget(reuse, hash);
	*make_room(set_of(reuse, hash, scan), now) =
		(struct reuse_sample){ tag_of(hash), (uint16_t)now, (uint8_t)(queue + 1) };
	reuse->tables[queue].observed = true;
}

static void sweep(struct reuse *reuse, uint64_t now)
{
	size_t count = (size_t)(reuse->sets + reuse->scan_sets) * WAYS, part = now % SWEEP_TICKS;

	for (size_t i = count * part / SWEEP_TICKS; i < count * (part + 1) / SWEEP_TICKS; i++) {
		struct reuse_sample *sample = &reuse->samples[i];
		uint16_t age = age_of(sample, now);

		if (age >> STAMP_BITS)
			sample->queue_after = 0;
		if (sample->queue_after)
			reuse->tables[sample->queue_after - 1].exposure[reuse_band(age)] +=
				(float)SWEEP_TICKS / TICKS_PER_TURNOVER;
	}
}

static float band_turnovers(unsigned int band)
{
	return (float)(band < 4 ? 1 : 1 << (band / 2 - 1)) / TICKS_PER_TURNOVER;
}

/* Looking ahead is what keeps the blocks of a loop, whose reuse comes late and all at once. */
static void review(struct life_table *table)
{
	float saved[AGE_BANDS], time[AGE_BANDS], survivors[AGE_BANDS];

	for (unsigned int band = 0; band < AGE_BANDS; band++) {
		float rate = table->reuses[band] / (table->exposure[band] + DOUBT);
		float width = band_turnovers(band), expected = rate * width;

		/* Near enough to exp(-expected), and to the mean time that a block spends here. */
		time[band] = width * (1 + expected / 2) / (1 + expected + expected * expected / 2);
		saved[band] = table->savings[band] / (table->exposure[band] + DOUBT) * time[band];
		survivors[band] = 1 - rate * time[band];
		/* The floor keeps the arithmetic away from slow, denormal numbers. */
		table->reuses[band] = MAX(table->reuses[band] * RETAINED_PER_REVIEW, 1e-12F);
		table->savings[band] = MAX(table->savings[band] * RETAINED_PER_REVIEW, 1e-12F);
		table->exposure[band] = MAX(table->exposure[band] * RETAINED_PER_REVIEW, 1e-12F);
	}
	for (unsigned int band = 0; band < AGE_BANDS; band++) {
		float alive = 1, all_saved = 0, all_time = 0, best = 0;

		for (unsigned int until = band; until < AGE_BANDS && alive > 0.01F; until++) {
			all_saved += alive * saved[until];
			all_time += alive * time[until];
			alive *= survivors[until];
			best = MAX(best, all_saved / all_time);
		}
		table->yield[band] = best;
	}
}

void reuse_tick(struct reuse *reuse, uint64_t now)
{
	sweep(reuse, now);
	if (now % REVIEW_TICKS)
		return;
	for (unsigned int queue = 0; queue < QUEUES; queue++)
		if (reuse->tables[queue].observed)
			review(&reuse->tables[queue]);
}
