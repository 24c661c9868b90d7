#include "initiator-tools/bench/checksums.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <string.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include "classifier/class.h"
#include "common/bytes.h"
#include "common/clock.h"
#include "common/macros.h"
#include "initiator-tools/bench/prng.h"

#define MAGIC UINT64_C(0x48434e4542535344) /* "DSSBENCH" */
#define FORMAT_VERSION 1
#define HEADER_SIZE 4096
#define IDENTITY_SIZE 24 /* the part of the header that must match */
#define BLANK_AT 24
#define GROUP_SECTORS 1024
#define LARGEST_SECTOR 65536
#define READ_BACK_LENGTH (256 << 10)

#define UNTOUCHED 0
#define IN_DOUBT 1

static uint32_t sum_of(const struct checksum_table *checksums, const void *sector)
{
	uint32_t sum = XXH3_64bits(sector, checksums->lun.sector_size);

	return sum > IN_DOUBT ? sum : sum + 2;
}

static uint32_t get_sum(const struct checksum_table *checksums, uint64_t sector)
{
	return load_le32(checksums->sums + 4 * sector);
}

static void set_sum(struct checksum_table *checksums, uint64_t sector, uint32_t sum)
{
	checksums->touched[sector / GROUP_SECTORS] = 1;
	store_le32(checksums->sums + 4 * sector, sum);
}

void checksums_doubt(struct checksum_table *checksums, uint64_t offset, uint64_t length)
{
	uint32_t size = checksums->lun.sector_size;

	for (uint64_t at = 0; at < length; at += size)
		set_sum(checksums, (offset + at) / size, IN_DOUBT);
}

/* A sector says where it belongs, which tells a misplaced one from a stale one. */
void checksums_make_data(struct checksum_table *checksums, void *data, uint64_t offset,
			 uint64_t length)
{
	prng_fill(data, length / sizeof(uint64_t), checksums->stamp);
	checksums->stamp += length;
	for (uint64_t at = 0; at < length; at += checksums->lun.sector_size) {
		store_le64((uint8_t *)data + at, MAGIC);
		store_le64((uint8_t *)data + at + 8, offset + at);
	}
}

void checksums_record(struct checksum_table *checksums, const void *data, uint64_t offset,
		      uint64_t length)
{
	uint32_t size = checksums->lun.sector_size;

	for (uint64_t at = 0; at < length; at += size)
		set_sum(checksums, (offset + at) / size,
			data ? sum_of(checksums, (const uint8_t *)data + at) : checksums->zero_sum);
}

static int describe(const struct checksum_table *checksums, const uint8_t *sector, uint64_t offset,
		    struct error *error)
{
	if (sum_of(checksums, sector) == checksums->zero_sum)
		error_set(error, 0, "zeros");
	else if (load_le64(sector) != MAGIC)
		error_set(error, 0, "data that dss-bench did not write");
	else if (load_le64(sector + 8) != offset)
		error_set(error, 0, "what was written at byte %" PRIu64, load_le64(sector + 8));
	else
		error_set(error, 0, "an older or damaged write");
	return error_set(error, -EILSEQ, "wrong data: the sector at byte %" PRIu64 " holds %s",
			 offset, error->message);
}

int checksums_check(struct checksum_table *checksums, const void *data, uint64_t offset,
		    uint64_t length, struct error *error)
{
	uint32_t size = checksums->lun.sector_size;
	int result = 0;

	for (uint64_t at = 0; at < length; at += size) {
		const uint8_t *sector = (const uint8_t *)data + at;
		uint32_t found = sum_of(checksums, sector);
		uint32_t wanted = get_sum(checksums, (offset + at) / size);

		if (wanted == UNTOUCHED && checksums->blank)
			wanted = checksums->zero_sum;
		if (wanted == UNTOUCHED)
			set_sum(checksums, (offset + at) / size, found);
		/* One in doubt stays so: a write that failed may yet land. */
		if (wanted <= IN_DOUBT) {
			checksums->first_seen++;
			continue;
		}
		checksums->checked++;
		if (found == wanted)
			continue;
		checksums->wrong++;
		if (!result)
			result = describe(checksums, sector, offset + at, error);
	}
	return result;
}

static int next_read_back(struct bench_source *source, struct trace_record *request,
			  struct error *error)
{
	struct checksum_table *checksums = CONTAINER_OF(source, struct checksum_table, source);
	uint64_t size = checksums->lun.sector_size, sectors = checksums->lun.size / size;
	uint64_t first = checksums->next_sector, end;

	(void)error;
	while (first < sectors) {
		if (!checksums->touched[first / GROUP_SECTORS])
			first = roundup(first + 1, GROUP_SECTORS);
		else if (get_sum(checksums, first) <= IN_DOUBT)
			first++;
		else
			break;
	}
	for (end = first; end < sectors && (end - first) * size < READ_BACK_LENGTH; end++)
		if (get_sum(checksums, end) <= IN_DOUBT)
			break;
	checksums->next_sector = end;
	*request = (struct trace_record){ .offset = first * size,
					  .length = (end - first) * size,
					  .io_class = CLASS_SEQUENTIAL };
	return end > first;
}

void checksums_rewind(struct checksum_table *checksums)
{
	checksums->next_sector = 0;
}

/* Gives an empty file its header; any other must already be this LUN's checksums. */
static int claim(const struct checksum_table *checksums, int fd, const char *path,
		 struct error *error)
{
	uint8_t wanted[IDENTITY_SIZE], found[IDENTITY_SIZE] = { 0 };
	ssize_t length = pread(fd, found, sizeof(found), 0);
	struct stat status;

	store_le64(wanted, MAGIC);
	store_le32(wanted + 8, FORMAT_VERSION);
	store_le32(wanted + 12, checksums->lun.sector_size);
	store_le64(wanted + 16, checksums->lun.size);
	if (flock(fd, LOCK_EX | LOCK_NB))
		return error_set(error, -EBUSY, "%s: another dss-bench is using it", path);
	if (fstat(fd, &status) || !S_ISREG(status.st_mode) || (length && load_le64(found) != MAGIC))
		return error_set(error, -EINVAL, "%s is not a ledger; name a new file", path);
	if (length && load_le32(found + 8) != FORMAT_VERSION)
		return error_set(error, -EINVAL, "%s is from a newer dss-bench; use that one",
				 path);
	if (length && memcmp(found, wanted, sizeof(found)) != 0)
		return error_set(error, -EINVAL, "%s is the ledger of a LUN of another size", path);
	if (pwrite(fd, wanted, sizeof(wanted), 0) < 0 || ftruncate(fd, checksums->map_size))
		return error_set(error, -EIO, "%s: %s", path, strerror(errno));
	return 0;
}

int checksums_open(struct checksum_table *checksums, const struct bench_geometry *lun,
		   const char *path, bool blank, struct error *error)
{
	static const uint8_t zeros[LARGEST_SECTOR];
	uint64_t sectors = lun->size / lun->sector_size;
	int fd = path ? open(path, O_RDWR | O_CREAT | O_CLOEXEC, 0666) : -1;

	*checksums = (struct checksum_table){
		.source = { next_read_back, "read-back", .depth = 16 },
		.lun = *lun,
		.map_size = HEADER_SIZE + 4 * sectors + howmany(sectors, GROUP_SECTORS),
		.stamp = clock_realtime_ns() << 16,
	};
	if (path && fd < 0)
		return error_set(error, -EIO, "%s: %s", path, strerror(errno));

	int result = path ? claim(checksums, fd, path, error) : 0;
	int kind = path ? MAP_SHARED : MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE;
	uint8_t *map =
		result ? MAP_FAILED
		       : mmap(NULL, checksums->map_size, PROT_READ | PROT_WRITE, kind, fd, 0);

	/* The mapping keeps the lock. */
	if (path)
		close(fd);
	if (map == MAP_FAILED)
		return result ? result : error_set(error, -ENOMEM, "no memory for the ledger");
	if (blank)
		store_le32(map + BLANK_AT, 1);
	checksums->map = map;
	checksums->sums = map + HEADER_SIZE;
	checksums->touched = checksums->sums + 4 * sectors;
	checksums->blank = load_le32(map + BLANK_AT);
	checksums->zero_sum = sum_of(checksums, zeros);
	return 0;
}

void checksums_close(struct checksum_table *checksums)
{
	if (checksums->map)
		munmap(checksums->map, checksums->map_size);
	checksums->map = NULL;
}
