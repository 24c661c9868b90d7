/* A LUN's settings and range classes, and the note in which its cache stores them. */
#pragma once

#include "common/clock.h"
#include "target/plugin/lun/lun.h"

/* False when out of memory. Release it either way. */
bool lun_config_init(struct lun *lun, json_t *fixed_settings);
void lun_config_release(struct lun *lun);
/* Takes up the stored settings and the disk's size. */
void lun_refresh(struct lun *lun);
/* Sets one member of the note, taking over `value`, and starts `save`; or else does neither. */
bool lun_save_note(struct lun *lun, const char *key, json_t *value, struct cache_job *save);

/* As range_table_apply(). */
int lun_apply_ranges(struct lun *lun, const struct range_command *command);
/* Takes the permanent ranges from the note, and expects at least the logs that it counts. */
void lun_restore_ranges(struct lun *lun);
/* As lun_save_note(), for the permanent ranges. If that fails, they go back to what was stored. */
bool lun_save_ranges(struct lun *lun, struct cache_job *save);
/* As lun_save_note(), if the number of logs that the LUN expects is not the stored one. */
bool lun_save_logs(struct lun *lun, struct cache_job *save);

static inline struct resolution lun_classify(struct lun *lun, const struct cdb_command *cdb,
					     struct scsi_cmd *cmd)
{
	uint64_t now = clock_read_ns(CLOCK_MONOTONIC_COARSE);

	if (cdb->kind == CDB_WRITE)
		resolver_see_data(&lun->resolver, cdb, scsi_get_out_buffer(cmd),
				  scsi_get_out_length(cmd), now);

	struct resolution found = resolver_classify(&lun->resolver, cdb, now);

	lun->requests_by_source[found.source]++;
	return found;
}
