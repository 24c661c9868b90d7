#include <errno.h>
#include <stdio.h>
#include <string.h>

#include "capture/web/server.h"
#include "common/listener.h"
#include "common/units.h"

void web_settings_init(struct web_settings *settings)
{
	*settings = (struct web_settings){ .max_queries = 4 };
}

static char *path_setting(struct web_settings *settings, const char *key)
{
	if (!strcmp(key, "token_file"))
		return settings->token_file;
	if (!strcmp(key, "certificate"))
		return settings->certificate_file;
	if (!strcmp(key, "key"))
		return settings->key_file;
	return strcmp(key, "log") != 0 ? NULL : settings->log_file;
}

int web_settings_set(struct web_settings *settings, const char *key, const char *value,
		     struct error *error)
{
	char name[32];
	uint64_t number;

	snprintf(name, sizeof(name), "%s", key);
	for (char *dash = name; (dash = strchr(dash, '-'));)
		*dash = '_';

	char *path = path_setting(settings, name);

	if (path && snprintf(path, PATH_MAX, "%s", value) >= PATH_MAX)
		return error_set(error, -EINVAL, "the path is too long");
	if (path)
		return 0;
	if (!strcmp(name, "listen"))
		return listener_parse(value, &settings->address, error);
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
