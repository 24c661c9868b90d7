/*
 * tgt answers an abort or a reset when the commands that it covers have ended, but remembers only
 * one such request for each command. An initiator whose disk hangs sends several, and all but the
 * last would stay unanswered and pin their connection for good. So they are kept here instead.
 */
#pragma once

#include "target/plugin/tgt/tgt.h"

void aborts_install(struct scsi_lu *lu);

/* For each command, before tgt sees it. */
static inline void aborts_prepare(struct scsi_cmd *cmd)
{
	INIT_LIST_HEAD(&cmd->bs_list);
}

/* After each task management request. */
void aborts_collect(int tid, uint64_t session);

/* Is an abort or a reset waiting for this command? */
static inline bool aborts_cover(const struct scsi_cmd *cmd)
{
	return cmd->mreq || !list_empty(&cmd->bs_list);
}
