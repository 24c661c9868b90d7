/* Which initiator port is behind each of tgt's sessions. */
#pragma once

#include "target/plugin/tgt/tgt.h"
#include "target/scsi/reservations.h"

void session_port(uint64_t session, struct initiator_port *port);
/* Visits every session that can reach the unit. */
void sessions_each(struct scsi_lu *lu,
		   void (*visit)(uint64_t session, const struct initiator_port *port,
				 void *context),
		   void *context);
/* Do both kinds of reservation let the command through? */
bool session_has_access(const struct scsi_cmd *cmd, const struct reservations *state,
			enum access access);
