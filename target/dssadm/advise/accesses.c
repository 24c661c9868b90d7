#include "target/dssadm/advise/accesses.h"

#include <errno.h>
#include <stdlib.h>

#include "backing/policy/settings.h"
#include "classifier/resolver.h"
#include "common/macros.h"
#include "common/progress.h"
#include "common/trace/trace.h"

#define SAMPLE_ABOVE (1 << 21)
#define GREATEST_SHIFT 20
/* The largest extent that is read around. */
#define REGION_BLOCKS 256
#define FEWEST_REGIONS 1024
#define MOST_ACCESSES (1 << 24)
#define LONGEST_TRANSFER (UINT64_C(1) << 32)

struct trace_loader {
	struct accesses *accesses;
	uint32_t known_classes;
	bool exact, full;
	uint64_t next_offset;
	struct resolver resolvers[POLICY_VOLUMES];
};

static uint64_t hash_of(const struct block_access *access)
{
	uint64_t hash = (access->number + ((uint64_t)access->volume << 52) + 1) *
			UINT64_C(0xd6e8feb86659fd93);

	return (hash ^ hash >> 32) * UINT64_C(0xd6e8feb86659fd93);
}

static uint64_t region_hash_of(const struct block_access *access)
{
	return hash_of(&(struct block_access){ .number = access->number / REGION_BLOCKS,
					       .volume = access->volume });
}

static bool is_kept(const struct accesses *accesses, const struct block_access *access)
{
	return access->unmapped > 1 || region_hash_of(access) <= UINT64_MAX >> accesses->shift;
}

/* Whether about FEWEST_REGIONS would be left. */
static bool can_thin_out(const struct accesses *accesses)
{
	bool seen[16 * FEWEST_REGIONS] = { false };
	size_t regions = 0;

	for (size_t i = 0; i < accesses->count && regions < 2 * FEWEST_REGIONS; i++) {
		bool *mark = &seen[(region_hash_of(&accesses->list[i]) >> 20) % sizeof(seen)];

		regions += !*mark;
		*mark = true;
	}
	return regions == 2 * FEWEST_REGIONS && accesses->shift < GREATEST_SHIFT;
}

static void thin_out(struct accesses *accesses)
{
	size_t kept = 0;

	accesses->shift++;
	for (size_t i = 0; i < accesses->count; i++)
		if (is_kept(accesses, &accesses->list[i]))
			accesses->list[kept++] = accesses->list[i];
	accesses->count = kept;
}

static int add(struct trace_loader *loader, struct block_access access)
{
	struct accesses *accesses = loader->accesses;

	if (loader->full)
		return 0;
	if (accesses->count == accesses->capacity) {
		if (accesses->count >= SAMPLE_ABOVE && !loader->exact && can_thin_out(accesses))
			thin_out(accesses);
		loader->full = accesses->count >= MOST_ACCESSES && !loader->exact;
		if (loader->full)
			return 0;
		if (accesses->count >= accesses->capacity / 4 * 3) {
			size_t capacity = MAX(2 * accesses->capacity, 4096);
			struct block_access *list =
				capacity < NEVER_READ
					? reallocarray(accesses->list, capacity, sizeof(access))
					: NULL;

			if (!list)
				return -ENOMEM;
			accesses->list = list;
			accesses->capacity = capacity;
		}
	}
	if (is_kept(accesses, &access))
		accesses->list[accesses->count++] = access;
	return 0;
}

static int add_unmap(struct trace_loader *loader, const struct trace_record *record)
{
	uint64_t number = howmany(record->offset, ADVISE_BLOCK_SIZE);
	uint64_t end = (record->offset + record->length) / ADVISE_BLOCK_SIZE;
	int result = 0;

	/* Short ones go block by block, so that sampling thins them out too. */
	for (uint32_t count; !result && number < end; number += count) {
		count = end - number < 64 ? 1 : MIN(end - number, UINT32_MAX);
		result = add(loader, (struct block_access){ .number = number,
							    .unmapped = count,
							    .volume = record->volume });
	}
	return result;
}

static int add_transfer(struct trace_loader *loader, const struct trace_record *record)
{
	struct accesses *accesses = loader->accesses;
	bool hinted = !record->guessed && (loader->known_classes >> record->io_class & 1);
	struct cdb_command command = {
		.kind = record->operation == TRACE_WRITE ? CDB_WRITE : CDB_READ,
		.lba = record->offset / 512,
		.blocks = (uint32_t)(record->length / 512),
	};
	struct block_access access = {
		.number = record->offset / ADVISE_BLOCK_SIZE,
		.volume = record->volume,
		.hint = hinted ? record->io_class : CLASS_NONE,
		.guess =
			resolver_classify(&loader->resolvers[record->volume], &command, 0).io_class,
		.write = record->operation == TRACE_WRITE,
		.starts = true,
		.follows = record->offset == loader->next_offset,
	};
	uint64_t end = howmany(record->offset + record->length, ADVISE_BLOCK_SIZE);
	int result = 0;

	accesses->requests++;
	accesses->hinted_requests += hinted;
	*(access.write ? &accesses->blocks_written : &accesses->blocks_read) += end - access.number;
	loader->next_offset = record->offset + record->length;
	for (; !result && access.number < end; access.number++) {
		result = add(loader, access);
		access.starts = false;
		access.follows = true;
	}
	if (!loader->full) {
		accesses->covered_requests = accesses->requests;
		accesses->covered_blocks_read = accesses->blocks_read;
	}
	return result;
}

static int add_record(struct trace_loader *loader, const struct trace_record *record)
{
	if (record->operation == TRACE_LOST)
		loader->accesses->lost_requests += record->length;
	if (record->operation == TRACE_UNMAP)
		return add_unmap(loader, record);
	if (record->operation > TRACE_WRITE || !record->length)
		return 0;
	return record->length > LONGEST_TRANSFER ? -E2BIG : add_transfer(loader, record);
}

/* Walks backwards, with a hash table of each block's access that was seen last. */
static int link_reads(struct accesses *accesses)
{
	size_t size = accesses->count + accesses->count / 2 + 1;
	uint32_t *after_index = calloc(size, sizeof(*after_index));

	if (!after_index)
		return -ENOMEM;
	for (size_t i = accesses->count; i-- > 0;) {
		struct block_access *access = &accesses->list[i];
		const struct block_access *next = NULL;
		size_t place = hash_of(access) % size;

		if (access->unmapped)
			continue;
		for (; after_index[place] && !next; place = next ? place : (place + 1) % size) {
			next = &accesses->list[after_index[place] - 1];
			if (next->number != access->number || next->volume != access->volume)
				next = NULL;
		}
		access->next_read = next && !next->write ? after_index[place] - 1 : NEVER_READ;
		accesses->footprint += (uint64_t)!next << accesses->shift;
		after_index[place] = (uint32_t)i + 1;
	}
	free(after_index);
	return 0;
}

static int load(struct trace_loader *loader, struct trace_reader *reader, const char *path,
		struct error *error)
{
	struct trace_record record;
	struct progress progress;
	uint64_t done, size;
	int result = 0, more = 0;

	for (size_t volume = 0; volume < POLICY_VOLUMES; volume++)
		resolver_init(&loader->resolvers[volume], 512);
	progress_start(&progress, "Reading", PROGRESS_ITEMS);
	for (uint64_t count = 0; !result && (more = trace_read(reader, &record, error)) > 0;
	     count++) {
		result = add_record(loader, &record);
		if (count % 4096 == 0) {
			trace_position(reader, &done, &size);
			progress.unit = size ? PROGRESS_BYTES : PROGRESS_ITEMS;
			progress_update(&progress, size ? done : count, size);
		}
	}
	progress_finish(&progress);
	if (more < 0)
		return more;
	if (result == -E2BIG)
		return error_set(error, result, "%s is damaged: one request moves over 4 GiB",
				 path);
	if (result || link_reads(loader->accesses))
		return error_set(error, -ENOMEM, "%s does not fit in memory%s", path,
				 loader->exact ? "; leave out --exact" : "");
	return 0;
}

int accesses_load(struct accesses *accesses, const char *path, uint32_t known_classes, bool exact,
		  uint32_t lis_unit, struct error *error)
{
	struct trace_reader *reader;
	int result = trace_open(path, &reader, error);

	*accesses = (struct accesses){ 0 };
	if (result)
		return result;

	trace_set_lis_unit(reader, lis_unit);

	struct trace_loader *loader = calloc(1, sizeof(*loader));

	if (loader) {
		loader->accesses = accesses;
		loader->known_classes = known_classes;
		loader->exact = exact;
	}
	result = loader ? load(loader, reader, path, error)
			: error_set(error, -ENOMEM, "out of memory");
	accesses->lis_unit = trace_lis_unit(reader);
	free(loader);
	trace_close(reader);
	return result;
}
