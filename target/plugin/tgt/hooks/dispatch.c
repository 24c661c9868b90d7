/* Takes the block commands over from tgt, whose handlers overflow at 4 GiB and know no cache. */
#include "classifier/vendor.h"
#include "target/plugin/command/steps.h"
#include "target/plugin/tgt/aborts.h"
#include "target/plugin/tgt/hooks/hooks.h"
#include "target/plugin/tgt/response.h"
#include "target/plugin/tgt/transport.h"
#include "target/plugin/tgt/unit.h"

#define CACHING_PAGE 0x08
#define WRITE_CACHE_ENABLED 0x04

static scsi_task_step *const steps[COMMAND_KINDS] = {
	[CDB_READ] = step_read,
	[CDB_WRITE] = step_write,
	[CDB_VERIFY] = step_verify,
	[CDB_WRITE_AND_VERIFY] = step_write_and_verify,
	[CDB_COMPARE_AND_WRITE] = step_compare_and_write,
	[CDB_ORWRITE] = step_or_write,
	[CDB_WRITE_SAME] = step_write_same,
	[CDB_PREFETCH] = step_prefetch,
	[CDB_SYNCHRONIZE] = step_synchronize,
	[COMMAND_UNMAP] = step_unmap,
	[COMMAND_LBA_STATUS] = step_lba_status,
};

static bool writes_through(struct scsi_lu *lu)
{
	const struct mode_pg *page = find_mode_page(lu, CACHING_PAGE, 0);

	return (lu->bsoflags & O_SYNC) || !page || !(page->mode_data[0] & WRITE_CACHE_ENABLED);
}

static void set_residual(struct scsi_cmd *cmd, const struct block_command *command)
{
	bool reads = command->kind == CDB_READ;
	uint64_t capacity = reads ? scsi_get_in_length(cmd) : scsi_get_out_length(cmd);
	uint32_t transfer = min_t(uint64_t, command->transfer, capacity + INT32_MAX);

	scsi_set_in_resid_by_actual(cmd, reads ? transfer : 0);
	scsi_set_out_resid_by_actual(cmd, reads ? 0 : transfer);
}

/* A Ceph image has no size until it is reached. Hosts try again, where "out of range" would fail.
 */
static bool awaits_size(const struct scsi_lu *lu)
{
	const struct lun *lun = unit_of(lu)->lun;

	return !lu->size && lun && lun->state < LUN_READY && !refusal_is_active(&lun->refusal);
}

static int read_capacity(int host_no, struct scsi_cmd *cmd)
{
	if (awaits_size(cmd->dev))
		return response_refuse(cmd, SENSE_BECOMING_READY);
	return cmd->scb[0] == READ_CAPACITY ? unit_of(cmd->dev)->stock_short_capacity(host_no, cmd)
					    : identify_capacity(host_no, cmd);
}

static enum sense check_medium(const struct scsi_lu *lu)
{
	if (!unit_of(lu)->lun || (lu->attrs.removable && !lu->attrs.online))
		return SENSE_NO_MEDIUM;
	return awaits_size(lu) ? SENSE_BECOMING_READY : SENSE_GOOD;
}

static int dispatch_block_command(int host_no, struct scsi_cmd *cmd)
{
	struct scsi_lu *lu = cmd->dev;
	struct unit *unit = unit_of(lu);
	struct command_context context = {
		.sectors = unit_sectors(lu),
		.sector_shift = lu->blk_shift,
		.thin = lu->attrs.thinprovisioning,
		.read_only = lu->attrs.readonly || lu->attrs.swp,
		.reply_capacity = scsi_get_in_length(cmd),
		.data = scsi_get_out_buffer(cmd),
		.data_length = scsi_get_out_length(cmd),
	};
	struct block_command command;
	enum sense sense = check_medium(lu);

	(void)host_no;
	if (!sense)
		sense = command_decode(&command, cmd->scb, &context);
	if (sense)
		return response_refuse(cmd, sense);

	bool writes = command.kind == COMMAND_UNMAP || cdb_writes(command.cdb.kind);
	enum access access = writes || command.kind == CDB_SYNCHRONIZE ? ACCESS_WRITE : ACCESS_READ;

	set_residual(cmd, &command);
	return scsi_task_begin(unit->lun, cmd, &command, steps[command.kind], access, unit->ordered,
			       writes && (command.force_unit_access || writes_through(lu)));
}

/* For a command that names no blocks, and whose step decodes it. */
static int dispatch_other(struct scsi_cmd *cmd, scsi_task_step *step, enum access access)
{
	const struct unit *unit = unit_of(cmd->dev);
	enum sense sense = check_medium(cmd->dev);

	if (sense)
		return response_refuse(cmd, sense);
	scsi_set_in_resid_by_actual(cmd, 0);
	return scsi_task_begin(unit->lun, cmd, &(struct block_command){ 0 }, step, access,
			       unit->ordered, false);
}

static int dispatch_set_ranges(int host_no, struct scsi_cmd *cmd)
{
	(void)host_no;
	return dispatch_other(cmd, step_set_ranges, ACCESS_READ);
}

static int dispatch_reserve(int host_no, struct scsi_cmd *cmd)
{
	(void)host_no;
	return dispatch_other(
		cmd, cmd->scb[0] == PERSISTENT_RESERVE_IN ? step_reserve_in : step_reserve_out,
		ACCESS_RESERVATIONS);
}

/* tgt dispatches by such a table, and reports it as what is supported. */
static struct service_action *offer_actions(struct service_action *table, unsigned int last)
{
	for (unsigned int action = 0; action <= last; action++)
		table[action] = (struct service_action){ action, dispatch_reserve };
	return table;
}

/*
 * tgt tells a session that it has a new LUN only through its other LUNs. A host that was using the
 * LUN's number must hear of it before anything is written. Later sessions have an attention
 * waiting.
 */
static void announce(struct scsi_lu *lu)
{
	struct it_nexus_lu_info *path;

	unit_of(lu)->announced = true;
	list_for_each_entry(path, &lu->lu_itl_info_list,
			    lu_itl_info_siblings) if (list_empty(&path->pending_ua_sense_list))
		ua_sense_add_it_nexus(path->itn_id, lu, ASC_POWERON_RESET);
}

/*
 * tgt corrupts its lists when it aborts a command that waits behind an ORDERED one. So it is told
 * that every command is SIMPLE, and the LUN's task set keeps the order.
 */
static int perform(int tid, struct scsi_cmd *cmd)
{
	struct unit *unit = unit_of(cmd->dev);

	if (!unit->announced)
		announce(cmd->dev);
	unit->ordered = cmd->attribute == MSG_ORDERED_TAG;
	cmd->attribute = MSG_SIMPLE_TAG;
	aborts_prepare(cmd);
	if (unit->lun && unit->lun->settings.batching)
		transport_adopt(cmd);
	return target_cmd_perform(tid, cmd);
}

void dispatch_install(struct scsi_lu *lu)
{
	struct device_type_operations *ops = lu->dev_type_template.ops;
	struct service_action *actions = unit_of(lu)->service_actions_in;
	static struct service_action reserve_in[RESERVE_IN_FULL_STATUS + 2];
	static struct service_action reserve_out[RESERVE_OUT_REGISTER_AND_MOVE + 2];
	struct cdb_command probe;

	for (int opcode = 0; opcode < NR_SCSI_OPCODES; opcode++) {
		uint8_t cdb[CDB_MAX_LENGTH] = { opcode };

		if (cdb_decode(cdb, sizeof(cdb), &probe))
			ops[opcode].cmd_perform = dispatch_block_command;
	}
	ops[UNMAP].cmd_perform = dispatch_block_command;
	ops[VENDOR_RANGES_OPCODE].cmd_perform = dispatch_set_ranges;
	ops[PERSISTENT_RESERVE_IN].service_actions =
		offer_actions(reserve_in, RESERVE_IN_FULL_STATUS);
	ops[PERSISTENT_RESERVE_OUT].service_actions =
		offer_actions(reserve_out, RESERVE_OUT_REGISTER_AND_MOVE);

	actions[0] =
		*find_service_action(ops[SERVICE_ACTION_IN].service_actions, SAI_READ_CAPACITY_16);
	unit_of(lu)->stock_capacity = actions[0].cmd_perform;
	actions[0].cmd_perform = read_capacity;
	unit_of(lu)->stock_short_capacity = ops[READ_CAPACITY].cmd_perform;
	ops[READ_CAPACITY].cmd_perform = read_capacity;
	actions[1] = (struct service_action){ SAI_GET_LBA_STATUS, dispatch_block_command };
	ops[SERVICE_ACTION_IN].service_actions = actions;
	lu->cmd_perform = perform;
	aborts_install(lu);
}

void dispatch_declare_opcodes(struct backingstore_template *backend)
{
	unsigned char opcodes[] = { VENDOR_RANGES_OPCODE };

	memcpy(backend->bs_supported_ops, get_backingstore_template("rdwr")->bs_supported_ops,
	       sizeof(backend->bs_supported_ops));
	bs_create_opcode_map(backend, opcodes, ARRAY_SIZE(opcodes));
}
