/* What a LUN says of itself beyond tgt's own answers: classes, duration limits, the vendor page. */
#pragma once

#include "target/plugin/tgt.h"

/* False when out of memory. */
bool identify_install(struct scsi_lu *lu);
/* READ CAPACITY(16) */
int identify_capacity(int host_no, struct scsi_cmd *cmd);
