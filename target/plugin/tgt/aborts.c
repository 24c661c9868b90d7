#include "target/plugin/tgt/aborts.h"

#include "target/plugin/tgt/unit.h"

/* On the command's bs_list, which tgt leaves to the back end. */
struct kept_request {
	struct list_head link;
	struct mgmt_req *request;
};

static void complete_request(struct target *target, struct mgmt_req *request)
{
	if (--request->busy)
		return;
	/* The command has had its answer, so there is no such task any more. */
	request->result = request->function == ABORT_TASK ? -EEXIST : 0;
	tgt_drivers[target->lid]->mgmt_end_notify(request);
	free(request);
}

static void command_ended(struct target *target, struct scsi_cmd *cmd)
{
	struct kept_request *kept, *next;

	list_for_each_entry_safe(kept, next, &cmd->bs_list, link)
	{
		complete_request(target, kept->request);
		free(kept);
	}
	unit_of(cmd->dev)->stock_done(target, cmd);
}

void aborts_install(struct scsi_lu *lu)
{
	unit_of(lu)->stock_done = lu->cmd_done;
	lu->cmd_done = command_ended;
}

static void keep(struct scsi_cmd *cmd)
{
	struct kept_request *kept = malloc(sizeof(*kept));

	if (!kept)
		return;
	kept->request = cmd->mreq;
	cmd->mreq = NULL;
	list_add_tail(&kept->link, &cmd->bs_list);
}

void aborts_collect(int tid, uint64_t session)
{
	struct it_nexus *sender = it_nexus_lookup(tid, session);
	struct it_nexus *nexus;
	struct scsi_cmd *cmd;

	if (!sender)
		return;
	list_for_each_entry(nexus, &sender->nexus_target->it_nexus_list, nexus_siblings)
		list_for_each_entry(cmd, &nexus->cmd_list,
				    c_hlist) if (cmd->mreq && cmd->dev->cmd_done == command_ended)
			keep(cmd);
}
