/* The pg_dss.* settings, which doc/postgresql.md describes. */
#pragma once

#include "initiator-tools/postgres/compat.h"

enum settings_request_hints {
	REQUEST_HINTS_OFF,
	REQUEST_HINTS_AUTO,
	REQUEST_HINTS_ON,
};

enum settings_temp_files {
	TEMP_FILES_OFF,
	TEMP_FILES_AUTO,
	TEMP_FILES_RANGE,
	TEMP_FILES_PUSH,
};

struct pg_dss_settings {
	bool enabled;
	int request_hints;
	bool ranges;
	int temp_files;
	int push_threshold_kb;
	int lease_seconds;
	int max_relations;
	char *luns;
};

extern struct pg_dss_settings settings;

void settings_define(void);
/* The URL that pg_dss.luns gives for the file system `device`, palloc'd, or NULL. */
char *settings_lun_url(dev_t device);
