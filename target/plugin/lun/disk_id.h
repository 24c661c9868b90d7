/* Which disk is behind a LUN, for hosts: tgt's serial numbers name only the target and the LUN. */
#pragma once

#include "classifier/vendor.h"
#include "target/plugin/lun/lun.h"

/* For a LUN that is ready. The first call gives the disk its lineage, which the cache stores. */
struct vendor_disk disk_id_of(struct lun *lun);
