/*
 * For the scale benchmark.
 *   cache_scale fill SSD DISK SIZE     makes a full cache in a sparse file, as only a journal
 *   cache_scale churn SSD DISK SIZE    the same, with every page full of deltas
 *   cache_scale measure SSD DISK       loads it, reads through it, and prints the costs as JSON
 * Every cached block is zeros, as the sparse files are, so all checksums hold.
 */
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/param.h>
#include <sys/resource.h>

#include "backing/metadata/ring.h"
#include "common/units.h"
#include "tests/support/random.h"

#define SCATTER UINT64_C(2654435761) /* a prime, so that no two slots get one block */
#define REQUESTS 200000
#define DEPTH 32

static struct error error;

static void check(int result)
{
	if (!result)
		return;
	fprintf(stderr, "cache_scale: %s (%s)\n", error.message, strerror(-result));
	exit(EXIT_FAILURE);
}

static struct volume *attach(struct cache *cache, const char *disk)
{
	struct volume *volume;

	check(cache_attach(cache, disk, &(struct cache_attach_options){ 0 }, &volume, &error));
	while (volume_ready(volume, NULL) == -EINPROGRESS)
		cache_wait(cache, -1);
	check(volume_ready(volume, &error));
	return volume;
}

static uint64_t block_number(uint64_t index, uint64_t disk_size)
{
	return index * SCATTER % (disk_size / CACHE_BLOCK_SIZE);
}

static void fill_map(struct map *map, const struct superblock *superblock)
{
	static const uint8_t zeros[CACHE_BLOCK_SIZE];
	uint64_t seed = superblock_seed(superblock);

	check(map_init(map, superblock->geometry.slots));
	for (; map->touched < superblock->geometry.capacity; map->touched++) {
		uint64_t key = key_make(0, block_number(map->touched, superblock->volumes[0].size));

		map->entries[map->touched] = (struct entry){
			.key = key,
			.state = BLOCK_CLEAN,
			.checksum = block_checksum(seed, key, zeros),
		};
	}
}

/* As if random blocks were rewritten: each moves to the slot that the one before has left. */
static void add_deltas(void *page, struct map *map, uint32_t capacity)
{
	static uint64_t random;
	static uint32_t vacant = NO_SLOT;

	vacant = MIN(vacant, capacity);
	map->touched = capacity + 1;
	while (page_delta_count(page) < PAGE_MAX_DELTAS) {
		uint32_t slot = random_below(&random, capacity);

		if (slot == vacant)
			continue;
		map->entries[vacant] = map->entries[slot];
		map->entries[slot] = (struct entry){ 0 };
		page_add_delta(page, &(struct delta){ vacant, .entry = map->entries[vacant] });
		vacant = slot;
	}
}

static void write_journal(struct device *ssd, struct superblock *superblock, struct map *map,
			  bool churns)
{
	static uint8_t page[PAGE_BYTES];
	struct page_header header = { .epoch = superblock->epoch };
	struct ring ring;

	check(ring_init(&ring, ssd, &ssd, 1, superblock));
	for (uint64_t swept = map->slots; swept < 2 * (uint64_t)map->slots;) {
		header.durable = superblock->journal_floor;
		header.sequence = ++superblock->journal_floor;
		page_begin(page);
		if (churns)
			add_deltas(page, map, superblock->geometry.capacity);
		swept += page_sweep(page, map, swept);
		page_stamp(page, &header, ring.seed);
		check(ring_append(&ring, header.sequence, page));
	}
	check(ring_sync(&ring));
	check(superblock_write(superblock, ssd));
	ring_destroy(&ring);
}

/* One that reserves no space, since these caches are larger than the file system that has them. */
static struct io_queue *sparse_queue(void)
{
	static struct io_queue_operations operations;
	static struct io_queue *queue;

	if (queue)
		return queue;
	check(uring_queue_create(&queue, &error));
	operations = *queue->operations;
	operations.reserve = NULL;
	queue->operations = &operations;
	return queue;
}

static void fill(const char *path, const char *disk, const char *size, bool churns)
{
	static struct superblock superblock;
	struct cache *cache;
	struct device ssd;
	struct map map;
	uint64_t bytes;

	check(units_parse_size(size, &bytes, &error));
	check(cache_format(path,
			   &(struct cache_format_options){ .blocks = bytes / CACHE_BLOCK_SIZE,
							   .queue = sparse_queue() },
			   &error));
	check(cache_open(path, &(struct cache_open_options){ .queue = sparse_queue() }, &cache,
			 &error));
	attach(cache, disk);
	check(cache_close(cache));

	check(device_open(&ssd, sparse_queue(), path, &(struct device_open_options){ 0 }, &error));
	check(superblock_read(&superblock, &ssd, path, &error));
	fill_map(&map, &superblock);
	write_journal(&ssd, &superblock, &map, churns);
}

static uint64_t resident_bytes(void)
{
	FILE *status = fopen("/proc/self/status", "re");
	char line[128];
	uint64_t kib = 0;

	while (status && fgets(line, sizeof(line), status))
		if (!strncmp(line, "RssAnon:", 8))
			kib = strtoull(line + 8, NULL, 10);
	if (status)
		fclose(status);
	return kib * 1024;
}

static double seconds_of(struct timeval time)
{
	return (double)time.tv_sec + (double)time.tv_usec / 1e6;
}

static double user_seconds(void)
{
	struct rusage usage;

	getrusage(RUSAGE_SELF, &usage);
	return seconds_of(usage.ru_utime);
}

static void ended(struct cache_request *request, int result)
{
	check(result);
	request->done = NULL;
}

/* Reads blocks from `first` on in the scattered order. Returns user microseconds for each. */
static double read_blocks(struct cache *cache, struct volume *volume, uint64_t first,
			  uint64_t count)
{
	static _Alignas(CACHE_BLOCK_SIZE) uint8_t buffers[DEPTH][CACHE_BLOCK_SIZE];
	struct cache_request requests[DEPTH] = { 0 };
	uint64_t random = clock_realtime_ns();
	double started = user_seconds();

	for (int i = 0; i < REQUESTS + DEPTH; i++) {
		struct cache_request *request = &requests[i % DEPTH];
		uint64_t block =
			block_number(first + random_below(&random, count), volume_size(volume));

		if (request->done)
			cache_poll(cache);
		while (request->done)
			cache_wait(cache, -1);
		if (i >= REQUESTS)
			continue;
		*request = (struct cache_request){ CACHE_READ, .offset = block * CACHE_BLOCK_SIZE,
						   .length = CACHE_BLOCK_SIZE,
						   .buffer = buffers[i % DEPTH], .done = ended };
		cache_submit(volume, request);
	}
	return (user_seconds() - started) * 1e6 / REQUESTS;
}

static void measure(const char *path, const char *disk)
{
	uint64_t empty = resident_bytes();
	struct cache_stats loaded, used;
	struct rusage loading;
	struct cache *cache;

	check(cache_open(path, &(struct cache_open_options){ .queue = sparse_queue() }, &cache,
			 &error));
	getrusage(RUSAGE_SELF, &loading);
	cache_get_stats(cache, &loaded);

	struct volume *volume = attach(cache, disk);
	uint64_t capacity = loaded.capacity_blocks;
	double hit_us = read_blocks(cache, volume, 0, capacity);
	double miss_us = read_blocks(cache, volume, capacity, capacity);

	cache_get_stats(cache, &used);
	printf("{\"cached_blocks\": %" PRIu64 ", \"load_seconds\": %f, \"metadata_bytes\": %" PRIu64
	       ", \"counted_bytes\": %" PRIu64 ", \"resident_bytes\": %" PRIu64
	       ", \"damaged_blocks\": %" PRIu64 ", \"hit_us\": %f, \"miss_us\": %f"
	       ", \"load_user_seconds\": %f, \"load_system_seconds\": %f}\n",
	       loaded.cached_blocks, (double)loaded.load_ns / 1e9, loaded.metadata_bytes,
	       used.memory_bytes, resident_bytes() - empty, used.damaged_clean_blocks, hit_us,
	       miss_us, seconds_of(loading.ru_utime), seconds_of(loading.ru_stime));
	check(cache_close(cache));
}

int main(int argc, char **argv)
{
	if (argc == 5 && (!strcmp(argv[1], "fill") || !strcmp(argv[1], "churn"))) {
		fill(argv[2], argv[3], argv[4], !strcmp(argv[1], "churn"));
	} else if (argc == 4 && !strcmp(argv[1], "measure")) {
		measure(argv[2], argv[3]);
	} else {
		fprintf(stderr, "usage: cache_scale fill|churn SSD DISK SIZE | measure SSD DISK\n");
		return 2;
	}
	return EXIT_SUCCESS;
}
