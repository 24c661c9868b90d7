/* Holds the commands that tgt serves itself to our reservations, since it no longer has any. */
#include "target/plugin/lun/lun.h"
#include "target/plugin/tgt/hooks/hooks.h"
#include "target/plugin/tgt/response.h"
#include "target/plugin/tgt/sessions.h"

static const uint8_t checked_opcodes[] = {
	FORMAT_UNIT, MODE_SELECT,     MODE_SELECT_10,	    MODE_SENSE, MODE_SENSE_10,
	START_STOP,  SEND_DIAGNOSTIC, ALLOW_MEDIUM_REMOVAL, RESERVE,	RELEASE,
};

/* The same for every unit. */
static command_handler *handlers[NR_SCSI_OPCODES];

/* Starting the unit and allowing removal take nothing from the holder. */
static bool is_harmless(const uint8_t *cdb)
{
	return (cdb[0] == START_STOP && (cdb[4] & 0xf1) == 0x01) ||
	       (cdb[0] == ALLOW_MEDIUM_REMOVAL && !(cdb[4] & 0x03));
}

static int perform_checked(int host_no, struct scsi_cmd *cmd)
{
	static const struct reservations none;
	const struct lun *lun = unit_of(cmd->dev)->lun;
	const struct reservations *state = lun ? &lun->reservations.state : &none;
	uint8_t opcode = cmd->scb[0];
	bool reads = opcode == MODE_SENSE || opcode == MODE_SENSE_10;
	bool allowed = session_has_access(cmd, state, reads ? ACCESS_READ : ACCESS_WRITE);

	if (opcode != RESERVE && opcode != RELEASE) {
		if (!allowed && !is_harmless(cmd->scb))
			return response_refuse(cmd, SENSE_CONFLICT);
	} else if (state->count) {
		/* Beside registrations these two do nothing, and only for those who may write. */
		return state->type && allowed ? SAM_STAT_GOOD
					      : response_refuse(cmd, SENSE_CONFLICT);
	}
	return handlers[opcode](host_no, cmd);
}

void conflicts_install(struct scsi_lu *lu)
{
	for (size_t i = 0; i < ARRAY_SIZE(checked_opcodes); i++) {
		struct device_type_operations *ops = &lu->dev_type_template.ops[checked_opcodes[i]];

		handlers[checked_opcodes[i]] = ops->cmd_perform;
		ops->cmd_perform = perform_checked;
	}
}
