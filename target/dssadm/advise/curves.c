#include "target/dssadm/advise/curves.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "common/clock.h"
#include "common/macros.h"
#include "common/progress.h"
#include "common/units.h"
#include "target/dssadm/advise/playback.h"

#define DEFAULT_SIZES 10
/* A sampled cache of fewer blocks says too little about the real one. */
#define FEWEST_SAMPLED_BLOCKS 128
#define KNEE_MARGIN 0.02

const char *curve_name(enum curve curve)
{
	static const char *const names[CURVES] = { "lru", "paper", "unhinted", "adaptive",
						   "optimum" };

	return names[curve];
}

bool curves_add_size(struct curves *curves, uint64_t blocks)
{
	size_t place = 0;

	while (place < curves->count && curves->blocks[place] < blocks)
		place++;
	if (place < curves->count && curves->blocks[place] == blocks)
		return true;
	if (curves->count == CURVES_MAX_SIZES)
		return false;
	memmove(&curves->blocks[place + 1], &curves->blocks[place],
		(curves->count++ - place) * sizeof(blocks));
	curves->blocks[place] = blocks;
	return true;
}

static void add_default_sizes(struct curves *curves, const struct accesses *accesses)
{
	uint64_t smallest = (uint64_t)FEWEST_SAMPLED_BLOCKS << accesses->shift, blocks = smallest;

	while (blocks < accesses->footprint)
		blocks *= 2;
	for (; blocks >= smallest && curves->count < DEFAULT_SIZES; blocks /= 2)
		curves_add_size(curves, blocks);
}

static void shrink_shares(struct policy_share *shares, size_t count, unsigned int shift)
{
	for (size_t i = 0; i < count; i++) {
		shares[i].reserve.value >>= shares[i].reserve.unit == AMOUNT_BLOCKS ? shift : 0;
		shares[i].cap.value >>= shares[i].cap.unit == AMOUNT_BLOCKS ? shift : 0;
	}
}

static struct playback playback_for(const struct curves *curves, enum curve curve,
				    const struct policy_settings *settings, unsigned int shift)
{
	struct playback playback = { *settings, curves->disk, 1, curve != CURVE_UNHINTED };

	playback.settings.kind = curve == CURVE_LRU	? POLICY_LRU
				 : curve == CURVE_PAPER ? POLICY_PAPER
							: POLICY_ADAPTIVE;
	shrink_shares(playback.settings.classes, CLASS_COUNT, shift);
	shrink_shares(playback.settings.volumes, POLICY_VOLUMES, shift);
	return playback;
}

static void heap_push(uint32_t *heap, size_t *count, uint32_t value)
{
	size_t place = (*count)++;

	for (; place && heap[(place - 1) / 2] < value; place = (place - 1) / 2)
		heap[place] = heap[(place - 1) / 2];
	heap[place] = value;
}

static uint32_t heap_pop_greatest(uint32_t *heap, size_t *count)
{
	uint32_t greatest = heap[0], value = heap[--*count];
	size_t place = 0;

	for (size_t child = 1; child < *count; place = child, child = 2 * child + 1) {
		child += child + 1 < *count && heap[child + 1] > heap[child];
		if (heap[child] <= value)
			break;
		heap[place] = heap[child];
	}
	heap[place] = value;
	return greatest;
}

/* Belady's rule: the cache is a set of future reads, and gives up the most distant. Returns the
 * misses, or -ENOMEM. */
static int64_t run_optimum(const struct accesses *accesses, uint32_t capacity)
{
	uint32_t *heap = calloc(accesses->count + 1, sizeof(*heap));
	bool *will_hit = calloc(accesses->count + 1, sizeof(*will_hit));
	int64_t misses = heap && will_hit ? 0 : -ENOMEM;
	size_t heap_count = 0, held = 0;

	for (size_t i = 0; heap && will_hit && i < accesses->count; i++) {
		const struct block_access *access = &accesses->list[i];

		if (access->unmapped)
			continue;
		held -= will_hit[i];
		misses += !access->write && !will_hit[i];
		if (access->next_read == NEVER_READ)
			continue;
		will_hit[access->next_read] = true;
		heap_push(heap, &heap_count, access->next_read);
		if (held < capacity)
			held++;
		else
			will_hit[heap_pop_greatest(heap, &heap_count)] = false;
	}
	free(heap);
	free(will_hit);
	return misses;
}

static double whole_seconds(const struct accesses *accesses, struct playback_outcome outcome)
{
	return outcome.disk_ns * (1U << accesses->shift) / NS_PER_SECOND;
}

static int measure(struct curves *curves, const struct accesses *accesses,
		   const struct policy_settings *settings, enum curve curve, size_t size)
{
	/* Far beyond the footprint nothing changes, and the memory might not be there. */
	uint64_t capacity =
		MIN(curves->blocks[size], 16 * accesses->footprint + (1 << 20)) >> accesses->shift;
	struct playback playback = playback_for(curves, curve, settings, accesses->shift);
	struct playback_outcome outcome = { 0 };

	if (capacity >= UINT32_MAX / 2)
		return -ENOMEM;
	playback.capacity = capacity;
	if (curve == CURVE_OPTIMUM) {
		int64_t misses = run_optimum(accesses, capacity);

		if (misses < 0)
			return (int)misses;
		outcome.misses = misses;
	} else if (playback_run(&playback, accesses, &outcome)) {
		return -ENOMEM;
	}
	/* Hits hang on whether a few hot blocks are in the sample; misses scale up reliably. */
	curves->ratios[size][curve] =
		MAX(1 - (double)(outcome.misses << accesses->shift) /
				    (double)MAX(accesses->covered_blocks_read, 1),
		    0);
	curves->disk_seconds[size][curve] = whole_seconds(accesses, outcome);
	curves->ssd_bytes[size][curve] = (outcome.stored << accesses->shift) * ADVISE_BLOCK_SIZE;
	return 0;
}

/* A policy that admits nothing leaves everything to the disk. */
static int measure_uncached(struct curves *curves, const struct accesses *accesses)
{
	struct playback playback = { .disk = curves->disk, .capacity = 1 };
	struct playback_outcome outcome;

	policy_settings_init(&playback.settings);
	playback.settings.kind = POLICY_PAPER;
	playback.settings.threshold = 0;
	if (playback_run(&playback, accesses, &outcome))
		return -ENOMEM;
	curves->uncached_seconds = whole_seconds(accesses, outcome);
	return 0;
}

int curves_measure(struct curves *curves, const struct accesses *accesses,
		   const struct policy_settings *settings, struct error *error)
{
	uint64_t smallest = (uint64_t)FEWEST_SAMPLED_BLOCKS << accesses->shift;
	struct progress progress;
	int result;

	curves->hinted = accesses->hinted_requests;
	if (!curves->count)
		add_default_sizes(curves, accesses);
	if (accesses->shift && curves->blocks[0] < smallest)
		return error_set(
			error, -ERANGE,
			"this trace is long enough to be sampled, which needs sizes of %s or "
			"more; for smaller ones add --exact",
			units_size(smallest * ADVISE_BLOCK_SIZE).text);
	result = measure_uncached(curves, accesses);
	progress_start(&progress, "Simulating caches", PROGRESS_ITEMS);
	for (size_t i = 0; !result && i < curves->count * CURVES; i++) {
		progress_update(&progress, i, curves->count * CURVES);
		if (curves_has(curves, i % CURVES))
			result = measure(curves, accesses, settings, i % CURVES, i / CURVES);
	}
	progress_finish(&progress);
	return result ? error_set(error, result, "out of memory; try smaller sizes") : 0;
}

size_t curves_knee(const struct curves *curves)
{
	double best = 0;
	size_t knee = 0;

	for (size_t i = 0; i < curves->count; i++)
		best = MAX(best, curves->ratios[i][CURVE_ADAPTIVE]);
	while (curves->ratios[knee][CURVE_ADAPTIVE] < best - KNEE_MARGIN)
		knee++;
	return knee;
}
