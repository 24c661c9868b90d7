/* The handlers that module.c puts in tgt's tables. */
#pragma once

#include "target/plugin/tgt/tgt.h"

/* dispatch.c */
void dispatch_declare_opcodes(struct backingstore_template *backend);
void dispatch_install(struct scsi_lu *lu);

/* identify.c */
/* False when out of memory. */
bool identify_install(struct scsi_lu *lu);
/* READ CAPACITY(16) */
int identify_capacity(int host_no, struct scsi_cmd *cmd);

/* unique_id.c */
void unique_id_install(struct scsi_lu *lu);

/* conflicts.c */
void conflicts_install(struct scsi_lu *lu);

/* guard.c */
/* Takes effect before tgtd's first request, once every back end has registered. */
void guard_install(struct backingstore_template *dss);
