/*
 * Our commands to one member of a volume, over whichever of its paths answers. Ranges belong to the
 * LUN, so those that one path has set hold for all.
 */
#pragma once

#include "initiator-tools/hint/channel.h"
#include "initiator-tools/hint/stack.h"

struct member {
	const struct stack_member *disks;
	const char *url;  /* the user's, or NULL. Its account serves for every path */
	bool url_is_ours; /* it must name this LUN, and is tried first */
	struct hint_channel channel;
	const struct disk *path; /* of the channel; NULL while that is closed */
	uint32_t sector_size;	 /* known once it has been connected */
	uint32_t least_leased;	 /* ranges that the LUN should have, as far as is known */
	bool takes_logs;
	bool foreign; /* it answered, and is no LUN of tgt-dss */
};

/* Leaves in `why` how it got through, or why not. The calls below connect when they need to. */
int member_connect(struct member *member, struct error *why);
void member_disconnect(struct member *member);
int member_read_page(struct member *member, struct vendor_page *page, struct error *error);
int member_send_ranges(struct member *member, const struct range_command *command,
		       struct error *error);
/* Where the member's first byte is on the LUN. */
uint64_t member_start(const struct member *member);
