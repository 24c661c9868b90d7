/* Lets a read's data go to the initiator from where the engine has it, without a copy. */
#pragma once

#include "backing/cache.h"
#include "target/plugin/tgt/data_buffers.h"
#include "target/plugin/tgt/tgt.h"

#define DATA_IN_MOST_PARTS (DATA_BUFFER_MOST_PAGES + 1)

/*
 * Once for a command whose `length` bytes from `offset` are read by one request: sets the request's
 * `padded` and `loan`, if the buffer allows. The command's buffer may move.
 */
void data_in_prepare(struct scsi_cmd *cmd, uint64_t offset, size_t length,
		     struct cache_request *request);
/* Where bytes that tgt sends, from the command's buffer or not, really are. Returns the count. */
int data_in_gather(struct scsi_cmd *cmd, void *bytes, size_t length, struct iovec *parts);
