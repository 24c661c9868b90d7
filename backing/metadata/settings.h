/* A cache's adjustable settings, as the KEY=VALUE text that users type and the SSD stores. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#include "backing/policy/settings.h"
#include "common/error.h"

enum discard_mode {
	DISCARD_MODE_AUTO, /* on block devices, and not in files */
	DISCARD_MODE_ON,
	DISCARD_MODE_OFF,
};

struct cache_settings {
	bool write_through;	     /* mode=writeback|writethrough */
	bool degraded_writeback;     /* degraded=writeback|writethrough */
	bool trust_clean;	     /* verify=off */
	bool shared;		     /* shared=on */
	uint64_t ram_bytes;	     /* ram=SIZE */
	uint32_t read_ahead_bytes;   /* read_ahead=SIZE */
	uint32_t idle_clean_seconds; /* idle_clean=DURATION|off; 0 is off */
	uint32_t max_dirty_seconds;  /* max_dirty_age=DURATION|off; 0 is off */
	uint32_t max_dirty_percent;  /* max_dirty=PERCENT|off; 100 is off */
	uint64_t clean_rate;	     /* clean_rate=SIZE|off, in bytes a second; 0 is off */
	uint32_t disk_depth;	     /* disk_depth=auto|N|off; see io/share.h */
	enum discard_mode discard;   /* discard=auto|on|off */
	struct policy_settings policy;
};

void cache_settings_init(struct cache_settings *settings);
/* -ENOENT for an unknown key, -EINVAL for a bad value; either way nothing changes. */
int cache_settings_set(struct cache_settings *settings, const char *key, const char *value,
		       struct error *error);
/* Reads a size a second, or "off" as 0. `key` is for the message. */
int cache_settings_parse_rate(const char *key, const char *value, uint64_t *rate,
			      struct error *error);
/* Lists the settings in a form that cache_settings_set() takes back. */
void cache_settings_each(const struct cache_settings *settings,
			 void (*visit)(void *context, const char *key, const char *value),
			 void *context);
