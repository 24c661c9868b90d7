#include "target/plugin/tgt/sessions.h"

#include <iscsi/iscsid.h>

#include "common/bytes.h"

void session_port(uint64_t session, struct initiator_port *port)
{
	const struct iscsi_session *found = session_lookup_by_tsih(session);

	*port = (struct initiator_port){ .isid = session };
	if (!found)
		return;
	port->isid = (uint64_t)load_be16(found->isid) << 32 | load_be32(found->isid + 2);
	memcpy(port->name, found->initiator, strnlen(found->initiator, sizeof(port->name) - 1));
}

void sessions_each(struct scsi_lu *lu,
		   void (*visit)(uint64_t session, const struct initiator_port *port,
				 void *context),
		   void *context)
{
	struct initiator_port port;
	struct it_nexus *nexus;

	list_for_each_entry(nexus, &lu->tgt->it_nexus_list, nexus_siblings)
	{
		session_port(nexus->itn_id, &port);
		visit(nexus->itn_id, &port, context);
	}
}

bool session_has_access(const struct scsi_cmd *cmd, const struct reservations *state,
			enum access access)
{
	struct initiator_port port;

	if (cmd->dev->reserve_id)
		return cmd->dev->reserve_id == cmd->cmd_itn_id && access != ACCESS_RESERVATIONS;
	if (!state->type)
		return true;
	session_port(cmd->cmd_itn_id, &port);
	return reservations_allow(state, &port, access);
}
