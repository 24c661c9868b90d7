#include <errno.h>
#include <stdio.h>
#include <string.h>

#include "capture/web/server.h"
#include "common/clock.h"
#include "common/listener.h"
#include "common/units.h"

void web_settings_init(struct web_settings *settings)
{
	*settings = (struct web_settings){ .max_queries = 4, .timeout_seconds = 60 };
}

static int set_path(char path[PATH_MAX], const char *value, struct error *error)
{
	if (snprintf(path, PATH_MAX, "%s", value) >= PATH_MAX)
		return error_set(error, -EINVAL, "the path is too long");
	return 0;
}

static int set_timeout(struct web_settings *settings, const char *value, struct error *error)
{
	uint64_t timeout;
	int status = units_parse_duration(value, &timeout, error);

	if (status)
		return status;
	if (timeout < NS_PER_SECOND || timeout > 86400 * NS_PER_SECOND)
		return error_set(error, -EINVAL, "'%s' is not between a second and a day", value);
	settings->timeout_seconds = timeout / NS_PER_SECOND;
	return 0;
}

int web_settings_set(struct web_settings *settings, const char *key, const char *value,
		     struct error *error)
{
	char name[32];
	uint64_t number;

	snprintf(name, sizeof(name), "%s", key);
	for (char *dash = name; (dash = strchr(dash, '-'));)
		*dash = '_';
	if (!strcmp(name, "token_file"))
		return set_path(settings->token_file, value, error);
	if (!strcmp(name, "tokens"))
		return set_path(settings->tokens_file, value, error);
	if (!strcmp(name, "client_ca"))
		return set_path(settings->client_ca_file, value, error);
	if (!strcmp(name, "certificate"))
		return set_path(settings->certificate_file, value, error);
	if (!strcmp(name, "key"))
		return set_path(settings->key_file, value, error);
	if (!strcmp(name, "log"))
		return set_path(settings->log_file, value, error);
	if (!strcmp(name, "listen"))
		return listener_parse(value, &settings->address, error);
	if (!strcmp(name, "timeout"))
		return set_timeout(settings, value, error);
	if (!strcmp(name, "read_only"))
		return units_parse_switch(value, &settings->read_only, error);
	if (!strcmp(name, "plain_http"))
		return units_parse_switch(value, &settings->plain_http, error);
	if (strcmp(name, "max_queries") != 0)
		return error_set(error, -ENOENT, "the web server has no setting '%s'", key);

	int status = units_parse_number(value, 1, WEB_MAX_CONNECTIONS / 2, &number, error);

	if (!status)
		settings->max_queries = number;
	return status;
}
