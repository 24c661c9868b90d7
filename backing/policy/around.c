#include "backing/policy/around.h"

#include <stdlib.h>

#include "backing/policy/hash.h"
#include "common/macros.h"

#define REGION_BLOCKS (1 << AROUND_SIZES)
/* The regions are thinned out until they stand for a cache of about so many blocks. */
#define SAMPLED_CAPACITY 32768
#define MOST_USES 65536
#define REVIEW_READS 32
#define RETAINED_PER_REVIEW 0.995F
/* Reads without neighbours that a volume is presumed to have had, so that flukes count little. */
#define DOUBT 8
/* A block that is fetched is also written to the SSD, which is charged as a second transfer. */
#define TRANSFERS_PER_BLOCK 2
/* Extents must cost less than this share of what single requests do, whose LRU flatters them. */
#define WORTHWHILE 0.75F
/* The size in use keeps its place unless another costs less than this share of it. */
#define STEADINESS 0.95F
/* Extents that do not all fit count only if they would save far more in a cache so much larger. */
#define LARGER_CACHE 4
#define WORTHWHILE_IF_LARGER 0.3F
/* Fetching those may add this share of a seek to each miss, so a wrong guess costs little. */
#define ALLOWANCE_PER_MISS 0.1F
#define SAVED_FETCHES 32

bool around_init(struct around *around, uint32_t capacity)
{
	around->capacity = capacity;
	around->use_count = (uint32_t)MIN((uint64_t)capacity * AROUND_SIZES, MOST_USES);
	around->uses = calloc(around->use_count, sizeof(*around->uses));
	return around->uses;
}

void around_release(struct around *around)
{
	free(around->uses);
	for (unsigned int volume = 0; volume < POLICY_VOLUMES; volume++)
		free(around->volumes[volume]);
}

size_t around_memory(const struct around *around)
{
	return around->use_count * sizeof(*around->uses) +
	       around->volume_count * sizeof(struct locality);
}

static uint32_t blocks_of(unsigned int size)
{
	return size ? 2U << size : 1;
}

/* Returns the band of the gap since the extent's last use, and makes this its last. */
static unsigned int use_extent(struct around *around, uint8_t volume, uint64_t block,
			       unsigned int size)
{
	uint64_t hash = place_hash(volume, block / blocks_of(size), 1 + size);
	struct extent_use *use = &around->uses[(hash >> 32) * around->use_count >> 32];
	uint16_t tag = (uint16_t)hash | 1;
	uint32_t gap = (uint32_t)around->reads - use->stamp;
	unsigned int band = use->tag == tag ? 31 - __builtin_clz(gap | 1) : GAP_BANDS - 1;

	*use = (struct extent_use){ (uint32_t)around->reads, tag };
	return band;
}

static float span_of(const struct locality *locality, unsigned int size)
{
	return locality->spans[size] / locality->reads;
}

/*
 * An LRU cache keeps each extent for some time after its last use, and that time is such that the
 * extents fill it. Reads after a longer gap miss.
 */
static float misses_with(const struct locality *locality, unsigned int size, float capacity)
{
	float misses = locality->reads, room = capacity / span_of(locality, size) * locality->reads;

	for (unsigned int band = 0; band < GAP_BANDS - 1 && room > 0; band++) {
		float hits = locality->gaps[size][band];
		float taken = (misses - hits / 2) * (float)(1U << band);

		misses -= taken > room ? hits * room / taken : hits;
		room -= taken;
	}
	return misses + DOUBT;
}

/* In seeks. */
static float cost_with(const struct locality *locality, unsigned int size, float capacity,
		       float transfer)
{
	return misses_with(locality, size, capacity) *
	       (1 + span_of(locality, size) * transfer * TRANSFERS_PER_BLOCK);
}

/* 0 unless some size costs less than that `share` of what single requests do. */
static unsigned int best_size(const struct locality *locality, float capacity, float transfer,
			      float share)
{
	float least = share * cost_with(locality, 0, capacity, transfer);
	unsigned int best = 0;

	for (unsigned int size = 1; size < AROUND_SIZES; size++) {
		float cost = cost_with(locality, size, capacity, transfer) *
			     (blocks_of(size) == locality->extent_blocks ? STEADINESS : 1);

		if (cost < least) {
			least = cost;
			best = size;
		}
	}
	return best;
}

static void choose(struct locality *locality, float capacity, float transfer)
{
	unsigned int size = best_size(locality, capacity, transfer, WORTHWHILE);

	locality->verdict = size ? AROUND_PAYS : AROUND_DOES_NOT_PAY;
	if (!size) {
		size = best_size(locality, capacity * LARGER_CACHE, transfer, WORTHWHILE_IF_LARGER);
		if (!size ||
		    misses_with(locality, size, capacity) > misses_with(locality, 0, capacity))
			return;
		locality->verdict = AROUND_PAYS_IF_KEPT;
	}
	locality->extent_blocks = blocks_of(size);
}

static void fade(struct locality *locality)
{
	for (unsigned int size = 0; size < AROUND_SIZES; size++) {
		/* The floor keeps the arithmetic away from slow, denormal numbers. */
		for (unsigned int band = 0; band < GAP_BANDS; band++)
			locality->gaps[size][band] =
				MAX(locality->gaps[size][band] * RETAINED_PER_REVIEW, 1e-12F);
		locality->spans[size] *= RETAINED_PER_REVIEW;
	}
	locality->reads *= RETAINED_PER_REVIEW;
}

/* No gap is longer than all the reads so far, so even a huge cache begins with every region. */
static bool is_sampled(const struct around *around, uint8_t volume, uint64_t block)
{
	uint32_t one_in = (uint32_t)(MIN(around->reads, around->capacity) / SAMPLED_CAPACITY);

	return one_in < 2 ||
	       (place_hash(volume, block / REGION_BLOCKS, 1 + AROUND_SIZES) >> 32) * one_in >> 32 ==
		       0;
}

/* NULL without memory. */
static struct locality *locality_of(struct around *around, uint8_t volume)
{
	if (!around->volumes[volume]) {
		around->volumes[volume] = calloc(1, sizeof(struct locality));
		around->volume_count += around->volumes[volume] != NULL;
	}
	return around->volumes[volume];
}

/* A request that is longer than an extent is judged by its two ends. */
static unsigned int use_extents(struct around *around, const struct around_read *read,
				unsigned int size)
{
	uint64_t first = read->request.first, last = first + read->request.count - 1;
	unsigned int band = use_extent(around, read->volume, first, size);
	unsigned int other = first / blocks_of(size) == last / blocks_of(size)
				     ? 0
				     : use_extent(around, read->volume, last, size);

	return MAX(band, other);
}

static void account_for_miss(struct locality *locality, const struct around_read *read)
{
	float fetch = (float)locality->extent_blocks * read->transfer * TRANSFERS_PER_BLOCK;

	locality->allowance = MIN(locality->allowance + ALLOWANCE_PER_MISS, SAVED_FETCHES * fetch);
	if (read->widened && locality->verdict == AROUND_PAYS_IF_KEPT)
		locality->allowance -= fetch;
}

void around_note_cached(struct around *around, uint8_t volume, uint64_t block)
{
	if (is_sampled(around, volume, block))
		use_extent(around, volume, block, 0);
}

void around_observe(struct around *around, const struct around_read *read)
{
	struct policy_range request = read->request;
	unsigned int bands[AROUND_SIZES];

	around->reads++;
	if (read->missed && around->volumes[read->volume])
		account_for_miss(around->volumes[read->volume], read);

	struct locality *locality = is_sampled(around, read->volume, request.first)
					    ? locality_of(around, read->volume)
					    : NULL;

	if (!locality)
		return;
	for (unsigned int size = 0; size < AROUND_SIZES; size++)
		bands[size] = use_extents(around, read, size);
	if (read->hits_anyway)
		return;
	/* Without extents, a miss that follows the last one needs no seek. */
	if (bands[0] == GAP_BANDS - 1) {
		bands[0] = request.first == locality->head ? 0 : bands[0];
		locality->head = request.first + request.count;
	}
	for (unsigned int size = 0; size < AROUND_SIZES; size++) {
		uint64_t extent = blocks_of(size), span = policy_widen(request, extent).count;

		locality->gaps[size][bands[size]]++;
		/* Of several extents, one is usually there already. */
		locality->spans[size] += (float)MAX(span - extent, MAX(extent, request.count));
	}
	locality->reads++;
	if (++locality->unreviewed == REVIEW_READS) {
		choose(locality, (float)around->capacity, read->transfer);
		fade(locality);
		locality->unreviewed = 0;
	}
}
