#include "target/plugin/tgt/data_in.h"

#include <iscsi/iscsid.h>

#include "backing/block/loan.h"

/* Below this a copy costs less than a loan. */
#define LEAST_LENT ((size_t)32 * 1024)

void data_in_prepare(struct scsi_cmd *cmd, uint64_t offset, size_t length,
		     struct cache_request *request)
{
	uint8_t *buffer = scsi_get_in_buffer(cmd);
	size_t lead = offset % CACHE_BLOCK_SIZE;

	/* Only connections over TCP have such buffers. */
	if (!data_buffer_is_pooled(buffer))
		return;

	struct iscsi_task *task = container_of(cmd, struct iscsi_task, scmd);

	/* tgt would free both if they differed. */
	if (task->data == buffer)
		task->data = buffer + lead;
	scsi_set_in_buffer(cmd, buffer + lead);
	request->padded = true;
	/* tgt reads the buffer itself for a digest. */
	if (length >= LEAST_LENT &&
	    !(task->conn->session_param[ISCSI_PARAM_DATADGST_EN].val & DIGEST_CRC32C))
		request->loan = data_buffer_borrow(buffer, lead + length);
}

int data_in_gather(struct scsi_cmd *cmd, void *bytes, size_t length, struct iovec *parts)
{
	const struct loan *loan = cmd ? data_buffer_loan(scsi_get_in_buffer(cmd)) : NULL;

	if (loan && (uintptr_t)bytes - (uintptr_t)loan->blocks < loan->count * CACHE_BLOCK_SIZE)
		return loan_gather(loan, bytes, length, parts);
	parts[0] = (struct iovec){ bytes, length };
	return 1;
}
