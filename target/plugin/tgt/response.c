#include "target/plugin/tgt/response.h"

int response_fail(struct scsi_cmd *cmd, enum sense sense, uint64_t information)
{
	scsi_set_in_resid_by_actual(cmd, 0);
	scsi_set_out_resid_by_actual(cmd, sense == SENSE_MISCOMPARE ? scsi_get_out_length(cmd) : 0);
	if (sense == SENSE_CONFLICT)
		return SAM_STAT_RESERVATION_CONFLICT;
	if (information == NO_INFORMATION) {
		sense_data_build(cmd, sense >> 16, sense & 0xffff);
		return SAM_STAT_CHECK_CONDITION;
	}
	sense_data_build_with_info(cmd, sense >> 16, sense & 0xffff, information);
	/* tgt leaves the descriptor that it has just added out of the length. */
	cmd->sense_len = 8 + cmd->sense_buffer[7];
	return SAM_STAT_CHECK_CONDITION;
}

int response_refuse(struct scsi_cmd *cmd, enum sense sense)
{
	return response_fail(cmd, sense, NO_INFORMATION);
}
