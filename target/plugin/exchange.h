/*
 * One SCSI command on its way through the engine. Its step function runs at the start and after
 * each request that succeeds, and ends by calling either exchange_submit() or exchange_finish().
 */
#pragma once

#include "target/plugin/lun.h"
#include "target/scsi/command.h"

struct exchange;
typedef void exchange_step(struct exchange *exchange);

struct exchange {
	struct list_head link;
	struct lun *lun;
	struct scsi_cmd *cmd; /* NULL once an exchange that goes on alone has answered */
	struct command command;
	exchange_step *step;
	bool ordered;

	struct cache_request request;
	uint64_t position; /* bytes of the command's range that have been submitted */
	uint32_t count;	   /* the step function's own */
	uint8_t *scratch;
	enum sense verdict;   /* what modify() found */
	uint64_t information; /* for the sense data, with a miscompare or a read error */
};

/* NULL when out of memory. */
struct exchange *exchange_create(struct lun *lun, struct scsi_cmd *cmd, exchange_step *step,
				 bool ordered);
/* Starts the exchange, or holds it until it may start. Returns the status for tgt. */
int exchange_begin(struct exchange *exchange);
void exchange_start_held(struct lun *lun);

/* Submits the next `length` bytes of the command's range. */
void exchange_submit(struct exchange *exchange, enum cache_operation operation, void *buffer,
		     uint64_t length);
/* Allocates exchange->scratch on first use. If that fails, the exchange is finished. */
bool exchange_reserve_scratch(struct exchange *exchange, size_t size);
void exchange_finish(struct exchange *exchange, enum sense sense);
/* Reports success now, and goes on alone. False if too many exchanges do so already. */
bool exchange_answer_early(struct exchange *exchange);

/* Fails a command that has no exchange. Returns the status for tgt. */
int exchange_refuse(struct scsi_cmd *cmd, enum sense sense);
