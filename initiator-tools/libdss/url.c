#include "initiator-tools/libdss/url.h"

#include <ctype.h>
#include <errno.h>
#include <stdbool.h>
#include <string.h>
#include <strings.h>

#include "common/units.h"
#include "initiator-tools/libdss/dss.h"

#define SCHEME "iscsi://"
#define USER_OPTION "target_user="
#define PASSWORD_OPTION "target_password="
#define LAST_LUN 255 /* libiscsi knows only single-level peripheral addressing */

struct url_span {
	const char *start;
	size_t length;
};

/* Where the parts are. A password may hold any character, so the last '@' ends it. */
struct layout {
	struct url_span user, password, location;
	const char *options;
};

static struct url_span between(const char *start, const char *end)
{
	return (struct url_span){ start, end - start };
}

static struct layout lay_out(const char *text)
{
	const char *options = strstr(text, "?target_");
	const char *end = options ? options : strchr(text, '\0');
	const char *at = memrchr(text, '@', end - text);
	struct layout layout = { .options = options ? options + 1 : end };

	layout.location = between(at ? at + 1 : text, end);
	layout.user = layout.password = between(text, text);
	if (at) {
		const char *mark = memchr(text, '%', at - text);

		if (!mark)
			mark = memchr(text, ':', at - text);
		layout.user = between(text, mark ? mark : at);
		layout.password = between(mark ? mark + 1 : at, at);
	}
	return layout;
}

static bool copy(char *destination, struct url_span span)
{
	if (span.length >= DSS_TEXT_SIZE)
		return false;
	memcpy(destination, span.start, span.length);
	destination[span.length] = '\0';
	return true;
}

static bool portal_is_valid(const char *portal)
{
	const char *host_end = portal[0] == '[' ? strchr(portal, ']') : strchrnul(portal, ':');
	uint64_t port;

	/* Only an IPv6 zone has a '%'. Elsewhere it is a password whose "@HOST" was left out. */
	if (!host_end || host_end == portal || strpbrk(portal, *portal == '[' ? " \t" : " \t%"))
		return false;
	host_end += *host_end == ']';
	if (!*host_end)
		return true;
	return *host_end == ':' && !units_parse_number(host_end + 1, 1, UINT16_MAX, &port, NULL);
}

/* These return what is wrong, or NULL. */
static const char *parse_location(struct url_span location, struct dss_url *url)
{
	const char *first = memchr(location.start, '/', location.length);
	const char *last = memrchr(location.start, '/', location.length);
	char number[DSS_TEXT_SIZE];
	uint64_t lun;

	if (!first || last - first < 2)
		return "it needs a target name and a LUN";
	if (!copy(url->portal, between(location.start, first)) || !portal_is_valid(url->portal))
		return "its host or port is not valid";
	if (!copy(url->target, between(first + 1, last)))
		return "its target name is too long";
	if (!copy(number, between(last + 1, location.start + location.length)) ||
	    units_parse_number(number, 0, LAST_LUN, &lun, NULL))
		return "its LUN is not a number from 0 to 255";
	url->lun = lun;
	return NULL;
}

static const char *parse_options(const char *options, struct dss_account *account)
{
	while (*options) {
		const char *end = strchrnul(options, '&');
		char *field;

		if (!strncmp(options, USER_OPTION, strlen(USER_OPTION)))
			field = account->user;
		else if (!strncmp(options, PASSWORD_OPTION, strlen(PASSWORD_OPTION)))
			field = account->password;
		else
			return "its only options are target_user and target_password";
		if (!copy(field, between(strchrnul(options, '=') + 1, end)))
			return "a user name or password is too long";
		options = *end ? end + 1 : end;
	}
	return NULL;
}

static const char *parse(const char *text, struct dss_url *url)
{
	if (strncasecmp(text, SCHEME, strlen(SCHEME)) != 0)
		return "it does not start with " SCHEME;

	struct layout layout = lay_out(text + strlen(SCHEME));

	if (!copy(url->account.user, layout.user) || !copy(url->account.password, layout.password))
		return "a user name or password is too long";

	const char *fault = parse_location(layout.location, url);

	return fault ? fault : parse_options(layout.options, &url->target_account);
}

int dss_url_parse(const char *text, struct dss_url *url, struct error *error)
{
	memset(url, 0, sizeof(*url));
	while (isspace((unsigned char)*text))
		text++;

	const char *fault = parse(text, url);

	if (!fault)
		return 0;
	explicit_bzero(url, sizeof(*url));
	return error_set(error, -EINVAL,
			 "bad URL: %s; write iscsi://[USER[%%PASSWORD]@]HOST[:PORT]/IQN/LUN",
			 fault);
}

void dss_hide_password(char *url)
{
	char *scheme_end = strstr(url, "://");

	if (!scheme_end)
		return;

	struct layout layout = lay_out(scheme_end + strlen("://"));
	char *option = strstr(url, PASSWORD_OPTION);

	memset(url + (layout.password.start - url), '*', layout.password.length);
	if (option) {
		option += strlen(PASSWORD_OPTION);
		memset(option, '*', strlen(option));
	}
}
