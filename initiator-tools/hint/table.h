/*
 * Device-mapper tables, as text for layout_add_table() and without their keys. The kernel shows
 * them only to root, so root publishes copies under /run for everybody else, and a udev rule does
 * that again whenever a table changes.
 */
#pragma once

#include "initiator-tools/hint/disk.h"

/* The kernel's table, or else the published one. Free it. -ENOENT: there is neither. */
int table_read(const struct disk *disk, char **table);
/* Whether other users see this table too. */
bool table_is_published(const struct disk *disk, const char *table);
/* These two need root. */
int table_publish(const struct disk *disk, struct error *error);
void table_withdraw_all(void);
