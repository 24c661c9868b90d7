/*
 * Batched socket I/O for the connections that use a dss LUN.
 *
 * tgtd spends about ten system calls on each command, and spins when a socket is full. It reaches
 * the socket through a table of operations in each connection, which this module replaces: tgtd
 * still parses and builds every PDU, but one read and one write serve many commands.
 */
#pragma once

#include "target/plugin/tgt/tgt.h"

/* Takes over the command's connection, if it is iSCSI over TCP and not taken over yet. */
void transport_adopt(struct scsi_cmd *cmd);
/* Has the command's connection closed, so that nobody waits for its answer? */
bool transport_is_lost(struct scsi_cmd *cmd);
