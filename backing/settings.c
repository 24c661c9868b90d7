#include "backing/settings.h"

#include <errno.h>
#include <strings.h>

#include "common/clock.h"
#include "common/units.h"

#define DEFAULT_IDLE_CLEAN_SECONDS 60
#define DEFAULT_READ_AHEAD (2 << 20)
#define LONGEST_READ_AHEAD (16 << 20)

void cache_settings_init(struct cache_settings *settings)
{
	*settings = (struct cache_settings){ .read_ahead_bytes = DEFAULT_READ_AHEAD,
					     .idle_clean_seconds = DEFAULT_IDLE_CLEAN_SECONDS };
	policy_settings_init(&settings->policy);
}

static int set_mode(struct cache_settings *settings, const char *value, struct error *error)
{
	bool through = !strcasecmp(value, "writethrough") || !strcasecmp(value, "write-through");

	if (!through && strcasecmp(value, "writeback") != 0 && strcasecmp(value, "write-back") != 0)
		return error_set(error, -EINVAL,
				 "'%s' is not a mode; use writeback or writethrough", value);
	settings->write_through = through;
	return 0;
}

static int set_idle_clean(struct cache_settings *settings, const char *value, struct error *error)
{
	uint64_t ns = 0;

	if (strcasecmp(value, "off") != 0) {
		int result = units_parse_duration(value, &ns, error);

		if (result)
			return result;
		if (ns < NS_PER_SECOND || ns / NS_PER_SECOND > UINT32_MAX)
			return error_set(error, -EINVAL,
					 "idle_clean cannot be '%s'; use a second or more, or off",
					 value);
	}
	settings->idle_clean_seconds = ns / NS_PER_SECOND;
	return 0;
}

static int set_read_ahead(struct cache_settings *settings, const char *value, struct error *error)
{
	uint64_t bytes;
	int result = units_parse_size(value, &bytes, error);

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

int cache_settings_set(struct cache_settings *settings, const char *key, const char *value,
		       struct error *error)
{
	if (!strcasecmp(key, "mode"))
		return set_mode(settings, value, error);
	if (!strcasecmp(key, "ram"))
		return units_parse_size(value, &settings->ram_bytes, error);
	if (!strcasecmp(key, "read_ahead"))
		return set_read_ahead(settings, value, error);
	if (!strcasecmp(key, "idle_clean"))
		return set_idle_clean(settings, value, error);
	if (!strcasecmp(key, "verify"))
		return set_verify(settings, value, error);
	return policy_settings_set(&settings->policy, key, value, error);
}

void cache_settings_each(const struct cache_settings *settings,
			 void (*visit)(void *context, const char *key, const char *value),
			 void *context)
{
	struct units_text idle = units_exact_duration(settings->idle_clean_seconds * NS_PER_SECOND);

	visit(context, "mode", settings->write_through ? "writethrough" : "writeback");
	visit(context, "ram", units_exact_size(settings->ram_bytes).text);
	visit(context, "read_ahead", units_exact_size(settings->read_ahead_bytes).text);
	visit(context, "idle_clean", settings->idle_clean_seconds ? idle.text : "off");
	visit(context, "verify", settings->trust_clean ? "off" : "on");
	policy_settings_each(&settings->policy, visit, context);
}
