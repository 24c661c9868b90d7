/* Our part of tgt's logical unit, which tgt allocates right behind its own. */
#pragma once

#include "target/plugin/lun.h"

typedef int command_handler(int host_no, struct scsi_cmd *cmd);

struct unit {
	struct lun_options options;
	struct lun *lun; /* NULL while the unit has no disk */
	bool ordered;	 /* the task attribute of the command being dispatched */
	bool announced;	 /* to the sessions that are older than it */
	command_handler *stock_mode_sense, *stock_capacity;
	void (*stock_done)(struct target *target, struct scsi_cmd *cmd);
	struct service_action service_actions_in[3];
};

static inline struct unit *unit_of(const struct scsi_lu *lu)
{
	return (struct unit *)(lu + 1);
}
