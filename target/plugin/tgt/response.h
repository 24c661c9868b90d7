/* Gives tgt a command's status and sense data. */
#pragma once

#include "target/plugin/tgt/tgt.h"
#include "target/scsi/sense.h"

#define NO_INFORMATION UINT64_MAX

/* These build the sense data and the residuals, and return the status for tgt. */
int response_fail(struct scsi_cmd *cmd, enum sense sense, uint64_t information);
int response_refuse(struct scsi_cmd *cmd, enum sense sense);

/* Ends a command, whether or not its handler has returned. */
static inline void response_send(struct scsi_cmd *cmd, int status)
{
	if (cmd_async(cmd))
		target_cmd_io_done(cmd, status);
	else
		scsi_set_result(cmd, status);
}
