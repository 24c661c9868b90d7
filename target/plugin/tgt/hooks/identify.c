/* What a LUN says of itself beyond tgt's own answers: classes, duration limits, the vendor page. */
#include "classifier/vendor.h"
#include "common/bytes.h"
#include "common/clock.h"
#include "target/plugin/lun/disk_id.h"
#include "target/plugin/tgt/hooks/hooks.h"
#include "target/plugin/tgt/unit.h"

#define INQUIRY_VITAL 0x01
#define VERSION_SPC5 7 /* Linux looks for duration limits from this version on */
#define BLOCK_LIMITS_PAGE 0xb0
#define PROVISIONING_PAGE 0xb2
#define PROVISIONING_READS_ZEROS 0x1c /* LBPRZ, in byte 5 of that page */
#define PROVISIONING_TYPE 0x07	      /* in byte 6 */
#define CAPACITY_READS_ZEROS 0x40     /* LBPRZ, in byte 14 of READ CAPACITY(16)'s reply */
#define MODE_WRITE_PROTECTED 0x80

#define REPORT_OPCODES 0x0c
#define REPORT_ONE_OPCODE 1
#define USAGE_OFFSET 4
#define GROUP_NUMBER_BITS 0x3f
#define LIMITS_FOR_READ_AND_WRITE 0x01 /* RWCDLP */

#define CONTROL_PAGE 0x0a
#define READ_LIMITS_SUBPAGE 0x07  /* T2A */
#define WRITE_LIMITS_SUBPAGE 0x08 /* T2B */
#define LIMITS_PAGE_SIZE 228
#define ALL_PAGES 0x3f
#define ALL_SUBPAGES 0xff

static bool offers_duration_limits(const struct scsi_cmd *cmd)
{
	const struct lun *lun = unit_of(cmd->dev)->lun;

	return lun && lun->settings.duration_limits;
}

/* Sets bits in a reply, unless it was cut off before that byte. */
static void set_reply_bits(struct scsi_cmd *cmd, size_t index, uint8_t bits)
{
	if (index < scsi_get_in_transfer_len(cmd))
		((uint8_t *)scsi_get_in_buffer(cmd))[index] |= bits;
}

static void clear_reply_bits(struct scsi_cmd *cmd, size_t index, uint8_t bits)
{
	if (index < scsi_get_in_transfer_len(cmd))
		((uint8_t *)scsi_get_in_buffer(cmd))[index] &= ~bits;
}

/* NULL while the LUN starts, and when it has stopped. */
static struct volume *open_volume(const struct scsi_cmd *cmd)
{
	const struct lun *lun = unit_of(cmd->dev)->lun;

	return lun && lun->state == LUN_READY ? lun->volume : NULL;
}

/* tgt promises zeros of every thin LUN. In doubt we promise nothing, which is always safe. */
static bool unmaps_to_zeros(const struct scsi_cmd *cmd)
{
	return open_volume(cmd) && volume_unmaps_to_zeros(open_volume(cmd));
}

int identify_capacity(int host_no, struct scsi_cmd *cmd)
{
	int status = unit_of(cmd->dev)->stock_capacity(host_no, cmd);

	if (status == SAM_STAT_GOOD && !unmaps_to_zeros(cmd))
		clear_reply_bits(cmd, 14, CAPACITY_READS_ZEROS);
	return status;
}

static int send_page(struct scsi_cmd *cmd, const uint8_t *bytes, size_t length)
{
	scsi_set_in_resid_by_actual(cmd, min_t(size_t, length, load_be16(cmd->scb + 3)));
	if (scsi_get_in_transfer_len(cmd))
		memcpy(scsi_get_in_buffer(cmd), bytes, scsi_get_in_transfer_len(cmd));
	return SAM_STAT_GOOD;
}

static int send_disk_page(struct scsi_cmd *cmd, struct lun *lun)
{
	uint8_t bytes[VENDOR_DISK_PAGE_LENGTH];
	struct vendor_disk disk = { .pending = true };

	if (open_volume(cmd))
		disk = disk_id_of(lun);
	vendor_disk_encode(&disk, bytes);
	return send_page(cmd, bytes, sizeof(bytes));
}

static void describe_use(struct vendor_page *page, const struct lun *lun)
{
	const struct cache *cache = lun->shared->cache;
	const struct policy_settings *policy = &cache_get_settings(cache)->policy;
	struct cache_stats whole;
	struct volume_stats own;

	cache_get_stats(cache, &whole);
	volume_get_stats(lun->volume, &own);
	snprintf(page->policy, sizeof(page->policy), "%s", policy_kind_name(policy->kind));
	page->threshold = policy->threshold;
	page->write_buffer = policy->write_buffer;
	page->capacity_blocks = whole.capacity_blocks;
	for (int i = 0; i < CLASS_COUNT; i++)
		page->classes[i] = (struct vendor_class){
			.priority = policy->priorities[i],
			.read_requests = own.classes[i].read_requests,
			.write_requests = own.classes[i].write_requests,
			.read_hits = own.classes[i].read_hits,
			.write_hits = own.classes[i].write_hits,
			.read_misses = own.classes[i].read_misses,
			.write_misses = own.classes[i].write_misses,
			.cached_blocks = own.classes[i].cached_blocks,
			.dirty_blocks = own.classes[i].dirty_blocks,
		};
}

static int send_vendor_page(struct scsi_cmd *cmd, struct lun *lun)
{
	uint8_t bytes[VENDOR_PAGE_MAX_LENGTH];
	size_t permanent;
	struct vendor_page page = {
		.duration_limits = lun->settings.duration_limits,
		.detect = lun->settings.detect,
		.takes_logs = true,
		.default_class = lun->settings.default_class,
		.leased_ranges =
			range_table_leased_count(lun->resolver.ranges, clock_monotonic_ns()),
	};

	range_table_permanent(lun->resolver.ranges, &permanent);
	page.permanent_ranges = permanent;
	memcpy(page.requests_by_source, lun->requests_by_source, sizeof(page.requests_by_source));
	if (lun->state == LUN_READY)
		describe_use(&page, lun);
	return send_page(cmd, bytes, vendor_page_encode(&page, bytes));
}

static int inquiry(int host_no, struct scsi_cmd *cmd)
{
	struct lun *lun = unit_of(cmd->dev)->lun;
	bool vital = cmd->scb[1] & INQUIRY_VITAL;
	int status;

	if (vital && cmd->scb[2] == VENDOR_PAGE_CODE && lun && cmd->dev_id == cmd->dev->lun)
		return send_vendor_page(cmd, lun);
	if (vital && cmd->scb[2] == VENDOR_DISK_PAGE_CODE && cmd->dev_id == cmd->dev->lun)
		return send_disk_page(cmd, lun);
	status = spc_inquiry(host_no, cmd);
	if (status == SAM_STAT_GOOD && vital && cmd->scb[2] == PROVISIONING_PAGE &&
	    !unmaps_to_zeros(cmd)) {
		clear_reply_bits(cmd, 5, PROVISIONING_READS_ZEROS);
		clear_reply_bits(cmd, 6, PROVISIONING_TYPE);
	}
	if (status == SAM_STAT_GOOD && !vital && offers_duration_limits(cmd) &&
	    scsi_get_in_transfer_len(cmd) > 2)
		((uint8_t *)scsi_get_in_buffer(cmd))[2] = VERSION_SPC5;
	return status;
}

static void declare_class_fields(struct scsi_cmd *cmd, uint8_t opcode)
{
	uint8_t cdb[CDB_MAX_LENGTH] = { opcode };
	size_t size = get_scsi_command_size(opcode);
	struct cdb_command probe;

	if (size > 6 && cdb_decode(cdb, sizeof(cdb), &probe))
		set_reply_bits(cmd, USAGE_OFFSET + (size == 10 ? 6 : size - 2), GROUP_NUMBER_BITS);
	if ((opcode == READ_16 || opcode == WRITE_16) && offers_duration_limits(cmd)) {
		set_reply_bits(cmd, 0, LIMITS_FOR_READ_AND_WRITE);
		set_reply_bits(cmd, 1, (opcode == READ_16 ? 1 : 2) << 3);
		set_reply_bits(cmd, USAGE_OFFSET + 1, 0x01);
		set_reply_bits(cmd, USAGE_OFFSET + 14, 0xc0);
	}
}

static int maintenance_in(int host_no, struct scsi_cmd *cmd)
{
	int status = spc_service_action(host_no, cmd);

	if (status == SAM_STAT_GOOD && (cmd->scb[1] & 0x1f) == REPORT_OPCODES &&
	    (cmd->scb[2] & 0x07) == REPORT_ONE_OPCODE) {
		/* tgt has no usage map for a vendor's opcode, and a map starts with the opcode. */
		set_reply_bits(cmd, USAGE_OFFSET, cmd->scb[3]);
		declare_class_fields(cmd, cmd->scb[3]);
	}
	return status;
}

/* All zeros: seven descriptors that set no limit, and nothing that can be changed. */
struct limits_page {
	_Alignas(struct mode_pg) uint8_t bytes[sizeof(struct mode_pg) + 2 * LIMITS_PAGE_SIZE];
};

static struct mode_pg *add_temporary_page(struct scsi_lu *lu, struct limits_page *storage,
					  uint8_t subpage)
{
	struct mode_pg *page = (struct mode_pg *)storage->bytes;

	page->pcode = CONTROL_PAGE;
	page->subpcode = subpage;
	page->pcode_size = LIMITS_PAGE_SIZE;
	list_add_tail(&page->mode_pg_siblings, &lu->mode_pages);
	return page;
}

/*
 * tgt lists every subpage under "all pages", where these two would overflow MODE SENSE(6). So it
 * has them only while it answers a request that asks for them.
 */
static int list_mode_pages(int host_no, struct scsi_cmd *cmd)
{
	command_handler *stock = unit_of(cmd->dev)->stock_mode_sense;
	uint8_t code = cmd->scb[2] & 0x3f;
	bool wants_all =
		code == ALL_PAGES && cmd->scb[3] == ALL_SUBPAGES && cmd->scb[0] == MODE_SENSE_10;

	/* tgt would write its header through a null pointer. */
	if (!scsi_get_in_length(cmd))
		return SAM_STAT_GOOD;
	if (!offers_duration_limits(cmd) || (code != CONTROL_PAGE && !wants_all))
		return stock(host_no, cmd);

	struct limits_page storage[2] = { 0 };
	struct mode_pg *reads = add_temporary_page(cmd->dev, &storage[0], READ_LIMITS_SUBPAGE);
	struct mode_pg *writes = add_temporary_page(cmd->dev, &storage[1], WRITE_LIMITS_SUBPAGE);
	int status = stock(host_no, cmd);

	list_del(&reads->mode_pg_siblings);
	list_del(&writes->mode_pg_siblings);
	return status;
}

static int mode_sense(int host_no, struct scsi_cmd *cmd)
{
	int status = list_mode_pages(host_no, cmd);

	if (status == SAM_STAT_GOOD && scsi_get_in_length(cmd) && open_volume(cmd) &&
	    volume_is_read_only(open_volume(cmd)))
		set_reply_bits(cmd, cmd->scb[0] == MODE_SENSE ? 2 : 3, MODE_WRITE_PROTECTED);
	return status;
}

bool identify_install(struct scsi_lu *lu)
{
	struct device_type_operations *ops = lu->dev_type_template.ops;
	struct vpd **pages = lu->attrs.lu_vpd;

	unit_of(lu)->stock_mode_sense = ops[MODE_SENSE].cmd_perform;
	ops[MODE_SENSE].cmd_perform = mode_sense;
	ops[MODE_SENSE_10].cmd_perform = mode_sense;
	ops[INQUIRY].cmd_perform = inquiry;
	ops[MAINT_PROTOCOL_IN].cmd_perform = maintenance_in;

	update_lbppbe(lu, CACHE_BLOCK_SIZE);
	lu->attrs.thinprovisioning = 1;
	pages[PCODE_OFFSET(BLOCK_LIMITS_PAGE)]->vpd_update(lu, NULL);
	pages[PCODE_OFFSET(PROVISIONING_PAGE)]->vpd_update(lu, NULL);
	/* Empty pages, so that tgt lists them among the supported ones. */
	pages[PCODE_OFFSET(VENDOR_PAGE_CODE)] = alloc_vpd(0);
	pages[PCODE_OFFSET(VENDOR_DISK_PAGE_CODE)] = alloc_vpd(0);
	return pages[PCODE_OFFSET(VENDOR_PAGE_CODE)] && pages[PCODE_OFFSET(VENDOR_DISK_PAGE_CODE)];
}
