/* Takes the block commands over from tgt, whose own handlers overflow at 4 GiB and know no cache.
 */
#pragma once

#include "target/plugin/tgt.h"

void dispatch_declare_opcodes(struct backingstore_template *backend);
void dispatch_install(struct scsi_lu *lu);
int dispatch_block_command(int host_no, struct scsi_cmd *cmd);
