#include "target/plugin/ranges.h"

#include "classifier/vendor.h"
#include "common/clock.h"
#include "target/admin/note.h"

#define EVICTION_STEP (16U << 20)

/* What the exchange keeps in its scratch buffer. */
struct range_work {
	struct exchange *exchange;
	struct cache_job save;
	struct range_command command;
	struct range ranges[RANGE_MAX_PER_COMMAND];
};

void ranges_restore(struct lun *lun)
{
	struct range *ranges = calloc(RANGE_MAX_PERMANENT, sizeof(*ranges));
	struct range_command command = { .action = RANGE_REPLACE, .ranges = ranges };
	unsigned int shift = lun->unit->blk_shift;
	json_t *entry;
	size_t index;

	json_array_foreach(json_object_get(lun->note, "ranges"), index, entry) {
		json_int_t offset, length;
		int io_class, flags;

		if (!ranges || command.count == RANGE_MAX_PERMANENT ||
		    json_unpack(entry, "[IIii]", &offset, &length, &io_class, &flags) ||
		    !((uint64_t)length >> shift))
			continue;
		ranges[command.count++] =
			(struct range){ (uint64_t)offset >> shift, (uint64_t)length >> shift,
					io_class, flags };
	}
	if (!ranges || range_table_apply(lun->resolver.ranges, &command, lun_sectors(lun->unit),
					 clock_monotonic_ns()))
		plugin_log("%s: cannot restore its permanent ranges; set them again", lun->label);
	free(ranges);
}

static json_t *describe_permanent(const struct lun *lun, unsigned int shift)
{
	size_t count;
	const struct range *ranges = range_table_permanent(lun->resolver.ranges, &count);
	json_t *list = json_array();

	for (size_t i = 0; i < count; i++)
		json_array_append_new(list, json_pack("[IIii]", (json_int_t)ranges[i].lba << shift,
						      (json_int_t)ranges[i].blocks << shift,
						      ranges[i].io_class, ranges[i].flags));
	return list;
}

static void saved(struct cache_job *job, int result)
{
	exchange_finish(container_of(job, struct range_work, save)->exchange,
			result ? SENSE_WRITE_ERROR : SENSE_GOOD);
}

static void store_permanent(struct exchange *exchange, struct range_work *work)
{
	struct lun *lun = exchange->lun;
	struct cache *cache = lun->shared->host.cache;

	if (note_update(cache, lun->volume, "ranges", describe_permanent(lun, lun->unit->blk_shift),
			NULL)) {
		ranges_restore(lun);
		exchange_finish(exchange, SENSE_NO_RESOURCES);
		return;
	}
	lun_refresh(lun);
	work->exchange = exchange;
	work->save = (struct cache_job){ .kind = CACHE_JOB_SAVE, .done = saved };
	set_cmd_async(exchange->cmd);
	cache_start_job(cache, &work->save);
	shared_cache_wake(lun->shared);
}

/* A prefetch at class `evict` demotes what is cached and reads nothing. */
static void step_evict(struct exchange *exchange)
{
	const struct range_work *work = (void *)exchange->scratch;
	unsigned int shift = exchange->cmd->dev->blk_shift;

	while (exchange->position == exchange->command.length &&
	       exchange->count < work->command.count) {
		const struct range *range = &work->ranges[exchange->count++];

		exchange->command.offset = range->lba << shift;
		exchange->command.length = range->blocks << shift;
		exchange->position = 0;
	}
	exchange->request.io_class = CLASS_EVICT;
	if (exchange->position < exchange->command.length)
		exchange_submit(exchange, CACHE_PREFETCH, NULL,
				min_t(uint64_t, exchange->command.length - exchange->position,
				      EVICTION_STEP));
	else
		exchange_finish(exchange, SENSE_GOOD);
}

static enum sense apply(struct exchange *exchange, struct range_work *work)
{
	struct scsi_cmd *cmd = exchange->cmd;
	int length = vendor_ranges_decode_cdb(cmd->scb, cmd->scb_len);

	if (length < 0)
		return SENSE_BAD_CDB_FIELD;
	if ((uint32_t)length > scsi_get_out_length(cmd))
		return SENSE_BAD_LIST_LENGTH;
	if (vendor_ranges_decode(scsi_get_out_buffer(cmd), length, &work->command, work->ranges))
		return SENSE_BAD_LIST_FIELD;
	scsi_set_out_resid_by_actual(cmd, length);
	switch (range_table_apply(exchange->lun->resolver.ranges, &work->command,
				  lun_sectors(cmd->dev), clock_monotonic_ns())) {
	case 0:
		return SENSE_GOOD;
	case -ERANGE:
		return SENSE_OUT_OF_RANGE;
	case -EINVAL:
		return SENSE_BAD_LIST_FIELD;
	default:
		return SENSE_NO_RESOURCES;
	}
}

void step_set_ranges(struct exchange *exchange)
{
	if (!exchange_reserve_scratch(exchange, sizeof(struct range_work)))
		return;

	struct range_work *work = (void *)exchange->scratch;
	enum sense sense = apply(exchange, work);

	if (!sense && work->command.action == RANGE_EVICT) {
		exchange->step = step_evict;
		step_evict(exchange);
	} else if (!sense && work->command.owner == RANGE_OWNER_PERMANENT) {
		store_permanent(exchange, work);
	} else {
		exchange_finish(exchange, sense);
	}
}
