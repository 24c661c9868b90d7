#include "target/dssadm/advise/curves.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "backing/policy/simulator.h"
#include "common/macros.h"
#include "common/progress.h"
#include "common/units.h"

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

/* Both return the number of blocks read that missed, or -ENOMEM. */
static int64_t run_policy(const struct accesses *accesses, struct policy_settings settings,
			  enum curve curve, uint32_t capacity)
{
	int64_t misses = 0;

	settings.kind = curve == CURVE_LRU     ? POLICY_LRU
			: curve == CURVE_PAPER ? POLICY_PAPER
					       : POLICY_ADAPTIVE;
	shrink_shares(settings.classes, CLASS_COUNT, accesses->shift);
	shrink_shares(settings.volumes, POLICY_VOLUMES, accesses->shift);

	struct simulator *simulator = simulator_create(&settings, capacity);

	if (!simulator)
		return -ENOMEM;
	for (size_t i = 0; i < accesses->count; i++) {
		const struct block_access *next = &accesses->list[i];
		bool guessed = !next->hint || curve == CURVE_UNHINTED;
		struct policy_access access = {
			.block = { next->number, next->volume, guessed ? next->guess : next->hint,
				   next->write },
			.write = next->write,
			.guessed = guessed,
		};

		if (next->unmapped)
			simulator_discard(simulator, next->volume, next->number, next->unmapped);
		else if (simulator_access(simulator, &access) != SIMULATOR_HIT)
			misses += !next->write;
	}
	simulator_destroy(simulator);
	return misses;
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

/* Belady's rule: the cache is a set of future reads, and gives up the most distant. */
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

static int measure(const struct accesses *accesses, const struct policy_settings *settings,
		   enum curve curve, uint64_t blocks, double *ratio)
{
	/* Far beyond the footprint nothing changes, and the memory might not be there. */
	uint64_t capacity = MIN(blocks, 16 * accesses->footprint + (1 << 20)) >> accesses->shift;
	int64_t misses = capacity >= UINT32_MAX / 2 ? -ENOMEM
			 : curve == CURVE_OPTIMUM
				 ? run_optimum(accesses, capacity)
				 : run_policy(accesses, *settings, curve, capacity);

	if (misses < 0)
		return (int)misses;
	/* Hits hang on whether a few hot blocks are in the sample; misses scale up reliably. */
	*ratio = MAX(1 - (double)(misses << accesses->shift) / (double)accesses->blocks_read, 0);
	return 0;
}

int curves_measure(struct curves *curves, const struct accesses *accesses,
		   const struct policy_settings *settings, struct error *error)
{
	uint64_t smallest = (uint64_t)FEWEST_SAMPLED_BLOCKS << accesses->shift;
	struct progress progress;
	int result = 0;

	curves->hinted = accesses->hinted_requests;
	if (!curves->count)
		add_default_sizes(curves, accesses);
	if (accesses->shift && curves->blocks[0] < smallest)
		return error_set(
			error, -ERANGE,
			"this trace is long enough to be sampled, which needs sizes of %s or "
			"more; for smaller ones add --exact",
			units_size(smallest * ADVISE_BLOCK_SIZE).text);
	progress_start(&progress, "Simulating caches", PROGRESS_ITEMS);
	for (size_t i = 0; !result && i < curves->count * CURVES; i++) {
		progress_update(&progress, i, curves->count * CURVES);
		if (curves_has(curves, i % CURVES))
			result = measure(accesses, settings, i % CURVES, curves->blocks[i / CURVES],
					 &curves->ratios[i / CURVES][i % CURVES]);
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
