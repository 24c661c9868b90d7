#include "initiator-tools/hint/channel.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/fs.h>
#include <scsi/sg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "initiator-tools/libdss/dss.h"
#include "initiator-tools/libdss/url.h"

/* Long, because the kernel answers a timeout by resetting the LUN under the file system. */
#define KERNEL_TIMEOUT_MS 60000
#define SESSION_TIMEOUT_MS 10000
#define SESSION_RECONNECT_MS 2000
#define MOST_ATTENTIONS 8

#define OPCODE_INQUIRY 0x12
#define SENSE_ILLEGAL_REQUEST 5
#define SENSE_UNIT_ATTENTION 6
#define ASC_INSUFFICIENT_RESOURCES 0x55

int channel_open_disk(struct hint_channel *channel, const char *node, struct error *error)
{
	/* Closing a disk that was open for writing would make udev probe it again. */
	*channel = (struct hint_channel){ .fd = open(node, O_RDONLY | O_NONBLOCK | O_CLOEXEC) };
	if (channel->fd < 0 || ioctl(channel->fd, BLKSSZGET, &channel->sector_size)) {
		int code = errno;

		channel_close(channel);
		return error_set(error, -code, "%s: %s", node, strerror(code));
	}
	snprintf(channel->name, sizeof(channel->name), "%s", node);
	return 0;
}

int channel_open_url(struct hint_channel *channel, const char *url, const char *initiator,
		     const struct dss_url *accounts, struct error *error)
{
	*channel = (struct hint_channel){ .fd = -1, .dss = dss_new() };
	if (!channel->dss)
		return error_set(error, -ENOMEM, "out of memory");
	dss_set_option(channel->dss, DSS_OPTION_TIMEOUT_MS, SESSION_TIMEOUT_MS);
	dss_set_option(channel->dss, DSS_OPTION_RECONNECT_MS, SESSION_RECONNECT_MS);
	if (*initiator)
		dss_set_initiator_name(channel->dss, initiator);
	if (*accounts->account.password)
		dss_set_chap(channel->dss, accounts->account.user, accounts->account.password);
	if (*accounts->target_account.password)
		dss_set_target_chap(channel->dss, accounts->target_account.user,
				    accounts->target_account.password);

	int result = dss_connect(channel->dss, url);

	if (result) {
		error_set(error, result, "%s", dss_error(channel->dss));
		channel_close(channel);
		return result;
	}
	snprintf(channel->name, sizeof(channel->name), "%s", dss_name(channel->dss));
	channel->sector_size = dss_get(channel->dss, DSS_PROPERTY_SECTOR_SIZE);
	return 0;
}

void channel_close(struct hint_channel *channel)
{
	if (channel->fd >= 0)
		close(channel->fd);
	dss_free(channel->dss);
	*channel = (struct hint_channel){ .fd = -1 };
}

/* Returns what libdss would, or -EAGAIN for a unit attention. */
static int try_kernel(const struct hint_channel *channel, sg_io_hdr_t io, struct error *error)
{
	uint8_t sense[32] = { 0 };

	io.interface_id = 'S';
	io.timeout = KERNEL_TIMEOUT_MS;
	io.sbp = sense;
	io.mx_sb_len = sizeof(sense);
	if (ioctl(channel->fd, SG_IO, &io)) {
		int code = errno;

		return error_set(error, -code, "%s: SG_IO: %s", channel->name, strerror(code));
	}
	if ((io.info & SG_INFO_OK_MASK) == SG_INFO_OK)
		return 0;
	if (!io.sb_len_wr)
		return error_set(error, -EIO, "%s: the command failed with status %#x, host %#x",
				 channel->name, io.status, io.host_status);

	bool descriptor_format = (sense[0] & 0x7f) >= 0x72;
	unsigned int key = sense[descriptor_format ? 1 : 2] & 0xf;
	const uint8_t *code = sense + (descriptor_format ? 2 : 12);
	int result = key == SENSE_UNIT_ATTENTION ? -EAGAIN : -EIO;

	if (key == SENSE_ILLEGAL_REQUEST)
		result = code[0] == ASC_INSUFFICIENT_RESOURCES ? -ENOSPC : -EINVAL;
	return error_set(error, result, "%s: the target reports sense %x/%02x/%02x", channel->name,
			 key, code[0], code[1]);
}

static int send_command(struct hint_channel *channel, const sg_io_hdr_t *io, struct error *error)
{
	int result = -EAGAIN;

	if (!channel->dss) {
		for (int try = 0; result == -EAGAIN && try < MOST_ATTENTIONS; try++)
			result = try_kernel(channel, *io, error);
		return result;
	}
	if (io->dxfer_direction == SG_DXFER_FROM_DEV)
		result = dss_command_in(channel->dss, io->cmdp, io->cmd_len, io->dxferp,
					io->dxfer_len, NULL, NULL);
	else
		result = dss_command_out(channel->dss, io->cmdp, io->cmd_len, io->dxferp,
					 io->dxfer_len, NULL, NULL);
	return result ? error_set(error, result, "%s", dss_error(channel->dss)) : 0;
}

int channel_inquire(struct hint_channel *channel, uint8_t page,
		    uint8_t reply[VENDOR_PAGE_MAX_LENGTH], struct error *error)
{
	uint8_t cdb[6] = { OPCODE_INQUIRY, 1, page, VENDOR_PAGE_MAX_LENGTH >> 8 };
	sg_io_hdr_t io = { .cmdp = cdb,
			   .cmd_len = sizeof(cdb),
			   .dxfer_direction = SG_DXFER_FROM_DEV,
			   .dxferp = reply,
			   .dxfer_len = VENDOR_PAGE_MAX_LENGTH };

	memset(reply, 0, VENDOR_PAGE_MAX_LENGTH);
	return send_command(channel, &io, error);
}

int channel_read_page(struct hint_channel *channel, struct vendor_page *page, struct error *error)
{
	uint8_t reply[VENDOR_PAGE_MAX_LENGTH];
	int result = channel_inquire(channel, VENDOR_PAGE_CODE, reply, error);

	if (result == -EINVAL || (!result && !vendor_page_decode(reply, sizeof(reply), page)))
		return error_set(error, -EOPNOTSUPP, "%s is not a LUN of tgt-dss", channel->name);
	return result;
}

int channel_send_ranges(struct hint_channel *channel, const struct range_command *command,
			struct error *error)
{
	uint8_t cdb[VENDOR_RANGES_CDB_LENGTH];
	sg_io_hdr_t io = { .cmdp = cdb,
			   .cmd_len = sizeof(cdb),
			   .dxfer_direction = SG_DXFER_TO_DEV,
			   .dxferp = malloc(VENDOR_RANGES_LENGTH(command->count)) };

	if (!io.dxferp)
		return error_set(error, -ENOMEM, "out of memory");
	vendor_ranges_encode_cdb(cdb, command->count);
	io.dxfer_len = vendor_ranges_encode(command, io.dxferp);

	int result = send_command(channel, &io, error);

	free(io.dxferp);
	if (result == -ENOSPC)
		return error_set(
			error, result,
			"%s: the target has no room for more ranges (%d leased, %d permanent); clear some",
			channel->name, RANGE_MAX_LEASED, RANGE_MAX_PERMANENT);
	return result;
}
