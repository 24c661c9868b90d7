/*
 * tgt answers an abort or a reset when the commands that it covers have ended, but remembers only
 * one such request for each command. An initiator whose disk hangs sends several, and all but the
 * last would stay unanswered and pin their connection for good. So they are kept here instead.
 */
#pragma once

#include "target/plugin/tgt.h"

void aborts_install(struct scsi_lu *lu);
/* For each command, before tgt sees it. */
void aborts_prepare(struct scsi_cmd *cmd);
/* After each task management request. */
void aborts_collect(int tid, uint64_t session);
bool aborts_cover(const struct scsi_cmd *cmd);
