/* A way to send our own SCSI commands to a LUN: through the kernel's disk, or a second session. */
#pragma once

#include "classifier/vendor.h"
#include "common/error.h"

struct dss_url;

struct hint_channel {
	int fd;		 /* or -1 */
	struct dss *dss; /* or NULL */
	char name[640];
	uint32_t sector_size;
};

/* A channel is closed after either fails. `initiator` and the accounts may be empty. */
int channel_open_disk(struct hint_channel *channel, const char *node, struct error *error);
int channel_open_url(struct hint_channel *channel, const char *url, const char *initiator,
		     const struct dss_url *accounts, struct error *error);
void channel_close(struct hint_channel *channel);

int channel_inquire(struct hint_channel *channel, uint8_t page,
		    uint8_t reply[VENDOR_PAGE_MAX_LENGTH], struct error *error);
/* -EOPNOTSUPP: the target is not tgt-dss. */
int channel_read_page(struct hint_channel *channel, struct vendor_page *page, struct error *error);
/* -EPERM: SG_IO lets only the privileged send it. */
int channel_send_ranges(struct hint_channel *channel, const struct range_command *command,
			struct error *error);
