#include "backing/metadata/settings.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>

#include "backing/io/share.h"
#include "common/clock.h"
#include "common/units.h"

#define DEFAULT_IDLE_CLEAN_SECONDS 60
#define DEFAULT_MAX_DIRTY_SECONDS 3600
#define DEFAULT_MAX_DIRTY_PERCENT 90
#define LOWEST_RATE (4u << 10)
#define HIGHEST_RATE (UINT64_C(1) << 40)
#define DEFAULT_READ_AHEAD (2 << 20)
#define LONGEST_READ_AHEAD (16 << 20)

void cache_settings_init(struct cache_settings *settings)
{
	*settings = (struct cache_settings){ .read_ahead_bytes = DEFAULT_READ_AHEAD,
					     .idle_clean_seconds = DEFAULT_IDLE_CLEAN_SECONDS,
					     .max_dirty_seconds = DEFAULT_MAX_DIRTY_SECONDS,
					     .max_dirty_percent = DEFAULT_MAX_DIRTY_PERCENT };
	policy_settings_init(&settings->policy);
}

static int set_mode(bool *is_through, const char *value, struct error *error)
{
	bool through = !strcasecmp(value, "writethrough") || !strcasecmp(value, "write-through");

	if (!through && strcasecmp(value, "writeback") != 0 && strcasecmp(value, "write-back") != 0)
		return error_set(error, -EINVAL,
				 "'%s' is not a mode; use writeback or writethrough", value);
	*is_through = through;
	return 0;
}

static int set_degraded(struct cache_settings *settings, const char *value, struct error *error)
{
	bool through = true;
	int result = set_mode(&through, value, error);

	if (!result)
		settings->degraded_writeback = !through;
	return result;
}

static int set_seconds(uint32_t *seconds, const char *key, const char *value, struct error *error)
{
	uint64_t ns = 0;

	if (strcasecmp(value, "off") != 0) {
		int result = units_parse_duration(value, &ns, error);

		if (result)
			return result;
		if (ns < NS_PER_SECOND || ns / NS_PER_SECOND > UINT32_MAX)
			return error_set(error, -EINVAL,
					 "%s cannot be '%s'; use a second or more, or off", key,
					 value);
	}
	*seconds = ns / NS_PER_SECOND;
	return 0;
}

static int set_max_dirty(struct cache_settings *settings, const char *value, struct error *error)
{
	uint32_t hundredths = 10000;

	if (strcasecmp(value, "off") != 0 &&
	    (units_parse_percent(value, &hundredths, NULL) || !hundredths || hundredths % 100))
		return error_set(
			error, -EINVAL,
			"max_dirty cannot be '%s'; use a whole share from 1%% to 100%%, or mode=writethrough for none",
			value);
	settings->max_dirty_percent = hundredths / 100;
	return 0;
}

int cache_settings_parse_rate(const char *key, const char *value, uint64_t *rate,
			      struct error *error)
{
	size_t length = strlen(value);
	uint64_t bytes = 0;
	char size[64];

	if (length > 2 && !strcasecmp(value + length - 2, "/s"))
		length -= 2;
	if (strcasecmp(value, "off") != 0 &&
	    (snprintf(size, sizeof(size), "%.*s", (int)length, value) >= (int)sizeof(size) ||
	     units_parse_size(size, &bytes, NULL) || bytes < LOWEST_RATE || bytes > HIGHEST_RATE))
		return error_set(
			error, -EINVAL,
			"%s cannot be '%s'; use a size a second from 4K to 1T, such as 20M, or off",
			key, value);
	*rate = bytes;
	return 0;
}

static int set_read_ahead(struct cache_settings *settings, const char *value, struct error *error)
{
	uint64_t bytes = 0;
	int result = strcasecmp(value, "off") != 0 ? units_parse_size(value, &bytes, error) : 0;

	if (result)
		return result;
	if (bytes > LONGEST_READ_AHEAD)
		return error_set(error, -EINVAL, "read_ahead cannot be '%s'; use 0 to %s", value,
				 units_exact_size(LONGEST_READ_AHEAD).text);
	settings->read_ahead_bytes = bytes;
	return 0;
}

static int set_verify(struct cache_settings *settings, const char *value, struct error *error)
{
	if (strcasecmp(value, "on") != 0 && strcasecmp(value, "off") != 0)
		return error_set(error, -EINVAL, "verify cannot be '%s'; use on or off", value);
	settings->trust_clean = !strcasecmp(value, "off");
	return 0;
}

static int set_disk_depth(struct cache_settings *settings, const char *value, struct error *error)
{
	uint64_t depth = strcasecmp(value, "off") ? DEPTH_AUTO : DEPTH_OFF;

	if (depth == DEPTH_AUTO && strcasecmp(value, "auto") != 0 &&
	    units_parse_number(value, 1, DEPTH_MOST, &depth, NULL))
		return error_set(error, -EINVAL,
				 "disk_depth cannot be '%s'; use auto, off, or 1 to %d", value,
				 DEPTH_MOST);
	settings->disk_depth = depth;
	return 0;
}

static const char *const discard_modes[] = { "auto", "on", "off" };

static int set_discard(struct cache_settings *settings, const char *value, struct error *error)
{
	for (enum discard_mode mode = DISCARD_MODE_AUTO; mode <= DISCARD_MODE_OFF; mode++) {
		if (strcasecmp(value, discard_modes[mode]) != 0)
			continue;
		settings->discard = mode;
		return 0;
	}
	return error_set(error, -EINVAL, "discard cannot be '%s'; use auto, on or off", value);
}

int cache_settings_set(struct cache_settings *settings, const char *key, const char *value,
		       struct error *error)
{
	if (!strcasecmp(key, "mode"))
		return set_mode(&settings->write_through, value, error);
	if (!strcasecmp(key, "degraded"))
		return set_degraded(settings, value, error);
	if (!strcasecmp(key, "ram"))
		return units_parse_size(value, &settings->ram_bytes, error);
	if (!strcasecmp(key, "read_ahead"))
		return set_read_ahead(settings, value, error);
	if (!strcasecmp(key, "idle_clean"))
		return set_seconds(&settings->idle_clean_seconds, "idle_clean", value, error);
	if (!strcasecmp(key, "max_dirty_age"))
		return set_seconds(&settings->max_dirty_seconds, "max_dirty_age", value, error);
	if (!strcasecmp(key, "max_dirty"))
		return set_max_dirty(settings, value, error);
	if (!strcasecmp(key, "clean_rate"))
		return cache_settings_parse_rate("clean_rate", value, &settings->clean_rate, error);
	if (!strcasecmp(key, "disk_depth"))
		return set_disk_depth(settings, value, error);
	if (!strcasecmp(key, "discard"))
		return set_discard(settings, value, error);
	if (!strcasecmp(key, "shared"))
		return units_parse_switch(value, &settings->shared, error);
	if (!strcasecmp(key, "verify"))
		return set_verify(settings, value, error);
	return policy_settings_set(&settings->policy, key, value, error);
}

static struct units_text seconds_text(uint32_t seconds)
{
	return seconds ? units_exact_duration(seconds * NS_PER_SECOND)
		       : (struct units_text){ "off" };
}

static struct units_text depth_text(uint32_t depth)
{
	if (depth == DEPTH_OFF)
		return (struct units_text){ "off" };
	return depth == DEPTH_AUTO ? (struct units_text){ "auto" } : units_count(depth);
}

void cache_settings_each(const struct cache_settings *settings,
			 void (*visit)(void *context, const char *key, const char *value),
			 void *context)
{
	struct units_text rate = units_exact_size(settings->clean_rate);
	char share[16];

	snprintf(share, sizeof(share), "%u%%", settings->max_dirty_percent);
	visit(context, "mode", settings->write_through ? "writethrough" : "writeback");
	visit(context, "degraded", settings->degraded_writeback ? "writeback" : "writethrough");
	visit(context, "ram", units_exact_size(settings->ram_bytes).text);
	visit(context, "read_ahead", units_exact_size(settings->read_ahead_bytes).text);
	visit(context, "idle_clean", seconds_text(settings->idle_clean_seconds).text);
	visit(context, "max_dirty", share);
	visit(context, "max_dirty_age", seconds_text(settings->max_dirty_seconds).text);
	visit(context, "clean_rate", settings->clean_rate ? rate.text : "off");
	visit(context, "disk_depth", depth_text(settings->disk_depth).text);
	visit(context, "discard", discard_modes[settings->discard]);
	visit(context, "verify", settings->trust_clean ? "off" : "on");
	visit(context, "shared", settings->shared ? "on" : "off");
	policy_settings_each(&settings->policy, visit, context);
}
