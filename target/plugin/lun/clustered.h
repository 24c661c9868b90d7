/*
 * A LUN that Pacemaker starts will one day start on another server. That is safe only if its cache
 * is shared, or writes through and verifies. Both of these do nothing for any other LUN.
 */
#pragma once

#include "target/plugin/lun/lun.h"

/* Before the disk is attached. Refuses an unfit cache that is new to it, in the LUN's `error`. */
int clustered_check(struct lun *lun);
/* Once it is being attached. An unfit cache that has served it before is made a shared one. */
void clustered_adapt(struct lun *lun);
