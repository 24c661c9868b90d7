/* After each login, or news of a change: what the LUN is and can do, and whether it is still the
 * same one. */
#include <errno.h>
#include <string.h>

#include "common/bytes.h"
#include "common/macros.h"
#include "initiator-tools/libdss/handle.h"

#define MOST_ATTENTIONS 32
/* Targets hold a whole command in memory, and tgt counts its bytes in 32 bits. */
#define LONGEST_TRANSFER (8U << 20)
#define LONGEST_UNMAP (1U << 30)

#define INQUIRE_PAGE(page) \
	{ SCSI_OPCODE_INQUIRY, 1, page, VENDOR_PAGE_MAX_LENGTH >> 8 }, 6, VENDOR_PAGE_MAX_LENGTH

static void read_capacity(struct dss_lun *lun, const uint8_t *reply)
{
	uint64_t sectors = load_be64(reply) + 1;
	uint32_t sector_size = load_be32(reply + 8);

	if (sector_size < 512 || sector_size > 65536 || !powerof2(sector_size) ||
	    sectors > UINT64_MAX / sector_size)
		return;
	lun->sector_size = sector_size;
	lun->size = sectors * sector_size;
	lun->thin = reply[14] & 0x80;
	lun->unmap_zeroes = lun->thin && reply[14] & 0x40;
	lun->transfer_sectors = LONGEST_TRANSFER / sector_size;
	lun->unmap_sectors = LONGEST_UNMAP / sector_size;
}

static void read_identity(struct dss_lun *lun, const uint8_t *reply)
{
	size_t end = MIN(4U + load_be16(reply + 2), sizeof(lun->identity));
	size_t used = 0;

	/* Designators of the port may change with the path; those of the unit may not. */
	for (size_t at = 4; at + 4 <= end && at + 4 + reply[at + 3] <= end;) {
		size_t length = 4U + reply[at + 3];

		if (!(reply[at + 1] & 0x30)) {
			memcpy(lun->identity + used, reply + at, length);
			used += length;
		}
		at += length;
	}
}

static void read_limits(struct dss_lun *lun, const uint8_t *reply)
{
	uint32_t transfer = load_be32(reply + 8), unmap = load_be32(reply + 20);

	lun->compare_sectors = reply[5];
	if (transfer)
		lun->transfer_sectors = MIN(lun->transfer_sectors, transfer);
	if (unmap)
		lun->unmap_sectors = MIN(lun->unmap_sectors, unmap);
}

static void read_vendor_page(struct dss_lun *lun, const uint8_t *reply)
{
	struct vendor_page page;

	lun->has_classes = vendor_page_decode(reply, VENDOR_PAGE_MAX_LENGTH, &page);
}

static void read_disk_page(struct dss_lun *lun, const uint8_t *reply)
{
	vendor_disk_decode(reply, VENDOR_PAGE_MAX_LENGTH, &lun->disk);
}

/* Only the first is required. A missing page leaves the defaults. */
static const struct step {
	uint8_t cdb[16];
	int cdb_length, reply_length;
	void (*read)(struct dss_lun *lun, const uint8_t *reply);
} steps[] = {
	{ { SCSI_OPCODE_SERVICE_ACTION_IN, SCSI_READCAPACITY16, [13] = 32 },
	  16,
	  32,
	  read_capacity },
	{ INQUIRE_PAGE(SCSI_INQUIRY_PAGECODE_DEVICE_IDENTIFICATION), read_identity },
	{ INQUIRE_PAGE(SCSI_INQUIRY_PAGECODE_BLOCK_LIMITS), read_limits },
	{ INQUIRE_PAGE(VENDOR_PAGE_CODE), read_vendor_page },
	{ INQUIRE_PAGE(VENDOR_DISK_PAGE_CODE), read_disk_page },
	/* Only for a LUN that is starting, which holds this read of nothing until it serves. */
	{ { SCSI_OPCODE_READ10 }, 10, 0, NULL },
};

#define WAITING_STEP (ARRAY_LENGTH(steps) - 1)

static void adopt(struct dss *dss)
{
	const struct dss_lun *old = &dss->lun, *new = &dss->probe.lun;

	if (dss->session.logins &&
	    (new->size < old->size || new->sector_size != old->sector_size ||
	     memcmp(new->identity, old->identity, sizeof(old->identity)) != 0 ||
	     !vendor_disk_follows(&old->disk, &new->disk))) {
		dss_session_fail(dss, -ESTALE,
				 "another disk, or a smaller one, now has that name; put it back");
		return;
	}
	dss->lun = *new;
	dss_session_ready(dss);
}

static void explain_no_disk(struct dss *dss, const struct scsi_sense *sense)
{
	if (sense->ascq == SCSI_SENSE_ASCQ_LOGICAL_UNIT_NOT_SUPPORTED)
		dss_session_fail(dss, -ENXIO, "the target has no such LUN; iscsi-ls -s lists them");
	else if (sense->key == SCSI_SENSE_NOT_READY)
		dss_session_fail(dss, -ENOMEDIUM, "the LUN is not ready; bring it online");
	else
		dss_session_fail(dss, -ENOTBLK,
				 "that LUN is not a disk; tgt's disks start at LUN 1");
}

static void ask(struct dss *dss);

static void answered(struct iscsi_context *iscsi, int status, void *data, void *context)
{
	struct dss *dss = context;
	struct dss_probe *probe = &dss->probe;

	(void)iscsi, (void)data;
	if (status >= SCSI_STATUS_CANCELLED) {
		dss_session_fail(dss, -ECONNRESET, "the connection broke");
		return;
	}

	struct scsi_sense sense = probe->task->sense;

	dss_probe_abandon(dss);
	if (sense.key == SCSI_SENSE_UNIT_ATTENTION && probe->attentions++ < MOST_ATTENTIONS) {
		ask(dss);
		return;
	}
	if (probe->step == WAITING_STEP) {
		*probe = (struct dss_probe){ .has_waited = true };
		ask(dss);
		return;
	}
	if (status == SCSI_STATUS_GOOD)
		steps[probe->step].read(&probe->lun, probe->reply);
	if (!probe->lun.size)
		explain_no_disk(dss, &sense);
	else if (probe->lun.disk.pending && probe->has_waited)
		dss_session_fail(dss, -ENOMEDIUM, "the LUN is not ready; see the target's log");
	else if (++probe->step < WAITING_STEP || probe->lun.disk.pending)
		ask(dss);
	else
		adopt(dss);
}

static void ask(struct dss *dss)
{
	struct dss_probe *probe = &dss->probe;
	struct step step = steps[probe->step];

	memset(probe->reply, 0, sizeof(probe->reply));
	probe->data = (struct scsi_iovec){ probe->reply, step.reply_length };
	probe->task = scsi_create_task(step.cdb_length, step.cdb,
				       step.reply_length ? SCSI_XFER_READ : SCSI_XFER_NONE,
				       step.reply_length);
	if (probe->task)
		scsi_task_set_iov_in(probe->task, &probe->data, 1);
	if (!probe->task || iscsi_scsi_command_async(dss->session.iscsi, dss->url.lun, probe->task,
						     answered, NULL, dss))
		dss_session_fail(dss, -ENOMEM, "out of memory");
}

void dss_probe_start(struct dss *dss)
{
	if (dss->probe.task)
		return;
	memset(&dss->probe, 0, sizeof(dss->probe));
	ask(dss);
}

void dss_probe_abandon(struct dss *dss)
{
	if (dss->probe.task)
		scsi_free_scsi_task(dss->probe.task);
	dss->probe.task = NULL;
}
