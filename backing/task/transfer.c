#include "backing/task/transfer.h"

#include <inttypes.h>
#include <string.h>
#include <sys/param.h>

#include "backing/block/blocks.h"
#include "backing/disk/queue.h"
#include "classifier/class.h"

#define MAX_COMPLAINTS 20
#define COMPLAINTS_NS (10 * NS_PER_SECOND)

void transfer_plan_slot(struct task *task, uint64_t index, uint32_t slot)
{
	const struct entry *entry = cache_entry(task->volume->cache, slot);
	struct task_block *block = &task->blocks[index];

	block->plan = PLAN_READ_SLOT;
	block->slot = slot;
	block->checksum = entry->checksum;
	block->lost = entry->lost;
	block->failed = false;
}

bool transfer_is_intact(const struct task *task, uint64_t index)
{
	const struct task_block *block = &task->blocks[index];

	return !block->failed &&
	       block->checksum == (uint32_t)block_checksum(task->volume->cache->journal.seed,
							   task_key(task, index),
							   task_data(task, index));
}

/* What one kind of transfer takes, and what it leaves. */
struct transfer_route {
	enum block_plan from, to;
	enum io_operation operation;
	bool on_ssd;
	void (*start)(struct io *io);
	void (*done)(struct io *io, int result);
};

static uint64_t run_length(const struct task *task, uint64_t first,
			   const struct transfer_route *route)
{
	const struct task_block *blocks = task->blocks + first;
	uint64_t count = 1;

	if (route->from == PLAN_READ_SLOT ? task->unmerged : blocks[0].alone)
		return 1;
	while (first + count < task->count && blocks[count].plan == route->from &&
	       (!route->on_ssd || blocks[count].slot == blocks[0].slot + count))
		count++;
	return count;
}

/* Leaves out what lies beyond the disk's end, and the sectors that a partial block lacks. */
static void aim_at_disk(struct io *io, const struct task *task, uint64_t first, uint64_t count)
{
	uint64_t start = (task->first + first) * CACHE_BLOCK_SIZE;
	uint64_t from = task->blocks[first].partial ? MAX(start, task->offset) : start;
	uint64_t to = MIN(start + io->length, task->volume->size);

	if (task->blocks[first + count - 1].partial)
		to = MIN(to, task->offset + task->length);
	if (io->operation == IO_READ)
		memset((uint8_t *)io->buffer + (to - start), 0, start + io->length - to);
	io->device = &task->volume->disk;
	io->turn = disk_queue_turn(task->volume, task->request);
	io->offset = from;
	io->length = to - from;
	io->buffer = (uint8_t *)io->buffer + (from - start);
}

static bool transfer(struct task *task, const struct transfer_route *route)
{
	struct cache *cache = task->volume->cache;
	bool started = false;

	for (uint64_t first = 0; first < task->count; first++) {
		struct task_block *block = &task->blocks[first];

		if (block->plan != route->from)
			continue;

		uint64_t count = run_length(task, first, route);

		for (uint64_t i = 0; i < count; i++)
			block[i].plan = route->to;
		block->io = (struct io){
			.device = &cache->ssd,
			.operation = route->operation,
			.offset = geometry_slot_offset(&cache->superblock.geometry, block->slot),
			.length = count * CACHE_BLOCK_SIZE,
			.buffer = task_data(task, first),
			.done = route->done,
			.context = task,
		};
		if (!route->on_ssd)
			aim_at_disk(&block->io, task, first, count);
		task->pending++;
		started = true;
		route->start(&block->io);
		first += count - 1;
	}
	return started;
}

static struct task_block *first_block(struct io *io)
{
	return (struct task_block *)io;
}

static uint64_t block_count(const struct io *io)
{
	return howmany(io->offset % CACHE_BLOCK_SIZE + io->length, CACHE_BLOCK_SIZE);
}

static void slots_read(struct io *io, int result)
{
	struct task *task = io->context;

	if (result && block_count(io) == 1) {
		first_block(io)->failed = true;
	} else if (result) {
		/* One bad sector must not condemn its neighbours. */
		task->unmerged = true;
		for (uint64_t i = 0; i < block_count(io); i++)
			first_block(io)[i].plan = PLAN_READ_SLOT;
	}
	task_resume(task);
}

bool transfer_read_slots(struct task *task)
{
	static const struct transfer_route route = { PLAN_READ_SLOT, PLAN_VERIFY, IO_READ,
						     true,	     io_start,	  slots_read };

	return transfer(task, &route);
}

static void slots_written(struct io *io, int result)
{
	struct task *task = io->context;
	struct cache *cache = task->volume->cache;

	if (result)
		cache_fail(cache, result);
	for (uint64_t i = 0; i < block_count(io); i++)
		journal_data_written(&cache->journal, first_block(io)[i].sequence);
	task_resume(task);
}

void transfer_write_slots(struct task *task)
{
	static const struct transfer_route route = { PLAN_WRITE_SLOT, PLAN_STORED,  IO_WRITE, true,
						     io_start,	      slots_written };

	transfer(task, &route);
}

/* Explains an error that a host is about to get. A dead disk must not flood the log. */
static void log_disk_error(const struct io *io, int result)
{
	const struct task *task = io->context;
	const struct cache *cache = task->volume->cache;
	struct device *disk = io->device;

	if (cache->now_ns - disk->complaints_ns >= COMPLAINTS_NS) {
		disk->complaints = 0;
		disk->complaints_ns = cache->now_ns;
	}
	if (task->request && disk->complaints++ < MAX_COMPLAINTS)
		cache_log(cache, "cannot %s %" PRIu64 " bytes at byte %" PRIu64 " of %s: %s",
			  io->operation == IO_READ ? "read" : "write", io->length, io->offset,
			  volume_path(task->volume), strerror(-result));
}

/*
 * The bad sector may lie under a block that the disk was not needed for. True if there are any:
 * each then goes its own way.
 */
static bool unbridge(struct io *io)
{
	struct task_block *blocks = first_block(io);
	bool bridged = false;

	for (uint64_t i = 0; i < block_count(io); i++)
		bridged |= blocks[i].bridged || blocks[i].around;
	for (uint64_t i = 0; bridged && i < block_count(io); i++) {
		blocks[i].plan = blocks[i].around    ? PLAN_NONE
				 : blocks[i].bridged ? PLAN_READ_SLOT
						     : PLAN_FETCH;
		blocks[i].bridged = false;
	}
	return bridged;
}

static void disk_read(struct io *io, int result)
{
	struct task *task = io->context;
	struct volume *volume = task->volume;

	disk_load_end_read(&volume->load, io->length, volume->cache->now_ns);
	if (result && !unbridge(io)) {
		log_disk_error(io, result);
		task->result = -EIO;
	}
	task_resume(task);
}

static uint64_t uncached(const struct io *io, uint64_t offset, uint64_t length)
{
	const struct task *task = io->context;

	while (length >= CACHE_BLOCK_SIZE &&
	       blocks_find(task->volume, (offset + length - 1) / CACHE_BLOCK_SIZE) != NO_SLOT)
		length -= CACHE_BLOCK_SIZE;
	return length;
}

static void start_disk_read(struct io *io)
{
	struct task *task = io->context;
	struct volume *volume = task->volume;
	struct cache *cache = volume->cache;
	const struct cache_settings *settings = &cache->superblock.settings;
	struct ahead_read read = { settings->read_ahead_bytes,
				   task->request->io_class == CLASS_SEQUENTIAL, cache->now_ns,
				   uncached };

	disk_load_start_read(&volume->load);
	if (!read.most || settings->policy.kind != POLICY_ADAPTIVE ||
	    volume->state != VOLUME_CACHED) {
		io_start(io);
	} else if (ahead_read(&volume->ahead, io, read)) {
		cache_wake(cache);
		disk_read(io, 0);
	}
}

bool transfer_read_disk(struct task *task)
{
	static const struct transfer_route route = { PLAN_FETCH, PLAN_FETCHED,	  IO_READ,
						     false,	 start_disk_read, disk_read };

	return transfer(task, &route);
}

static void disk_changed(struct io *io, int result)
{
	struct task *task = io->context;

	disk_flush_count_write(&task->volume->flush, false);
	if (result) {
		log_disk_error(io, result);
		task->result = disk_result(result);
	}
	task_resume(task);
}

static void disk_written(struct io *io, int result)
{
	for (uint64_t i = 0; result && i < block_count(io); i++)
		first_block(io)[i].failed = true;
	disk_changed(io, result);
}

static bool covers_clean_block(const struct task *task, struct io *io)
{
	for (uint64_t i = 0; task->blocks && i < block_count(io); i++) {
		uint32_t slot = blocks_find(task->volume, io->offset / CACHE_BLOCK_SIZE + i);

		if (slot != NO_SLOT && cache_entry(task->volume->cache, slot)->state == BLOCK_CLEAN)
			return true;
	}
	return false;
}

static void start_disk_write(struct io *io)
{
	const struct task *task = io->context;

	INVARIANT(3, !covers_clean_block(task, io));
	INVARIANT(8, task->owns_disk);
	baseline_start_write(task->volume, io);
}

void transfer_write_disk(struct task *task)
{
	static const struct transfer_route route = {
		PLAN_WRITE_DISK, PLAN_WRITE_DISK, IO_WRITE, false, start_disk_write, disk_written
	};

	transfer(task, &route);
}

void transfer_zero_disk(struct task *task, enum io_operation operation)
{
	start_disk_write(task_prepare_io(task, operation, task->length, disk_changed));
}
