/* What can be set for one LUN, in tgt's bsopts or with `dssadm set --backing`. */
#pragma once

#include <jansson.h>
#include <stdbool.h>
#include <stdint.h>

#include "backing/io/share.h"
#include "common/error.h"

struct lun_settings {
	uint8_t default_class;	 /* class=NAME */
	bool duration_limits;	 /* duration_limits=on|off */
	bool detect;		 /* detect=on|off */
	bool batching;		 /* batching=on|off */
	uint64_t busy_poll_ns;	 /* busy_poll=TIME|off */
	struct disk_share share; /* disk_weight=N, disk_rate=SIZE|off, disk_iops=N|off */
};

struct lun_options {
	char *text; /* as given */
	char *cache;
	char *mirror;	    /* the cache's other member, or NULL */
	char *id;	    /* what the LUN's unique identity is made from, or NULL */
	char *reservations; /* where they are stored, or NULL for the cache */
	json_t *settings;   /* an object of strings */
};

void lun_settings_init(struct lun_settings *settings);
/* -ENOENT for an unknown key, -EINVAL for a bad value; either way nothing changes. */
int lun_settings_set(struct lun_settings *settings, const char *key, const char *value,
		     struct error *error);
/* Applies an object of strings, or NULL, skipping what only a later release understands. */
void lun_settings_apply(struct lun_settings *settings, json_t *object);
json_t *lun_settings_describe(const struct lun_settings *settings);

/*
 * Reads bsopts: cache=SSD[:KEY=VALUE]... A colon or semicolon separates only where KEY= follows,
 * because the names under /dev/disk hold colons.
 */
int lun_options_parse(struct lun_options *options, const char *text, struct error *error);
void lun_options_release(struct lun_options *options);
