#include "capture/cluster/settings.h"

#include <ctype.h>
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#include "common/clock.h"
#include "common/macros.h"
#include "common/units.h"

#define LETTERS_AND_DIGITS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789"
#define LEAST_TIMEOUT_MS 1000
#define MOST_REPLICAS 5 /* JetStream's limit */

void cluster_settings_init(struct cluster_settings *settings)
{
	*settings = (struct cluster_settings){
		.timeout_ms = 10000, .group = "default", .replicas = 1, .index_size = 4ULL << 30
	};
}

bool cluster_name_is_valid(const char *name)
{
	size_t length = strlen(name);

	return length && length < CLUSTER_NAME_SIZE &&
	       strspn(name, LETTERS_AND_DIGITS "-_.") == length;
}

static char *after_scheme(char *url)
{
	size_t length = strspn(url, LETTERS_AND_DIGITS);

	return strncmp(url + length, "://", 3) ? url : url + length + 3;
}

void cluster_hide_credentials(char *urls)
{
	/* Up to the last '@' of all, since a password with a stray comma is still a password. */
	char *start = after_scheme(urls);
	char *end = strrchr(start, '@');

	if (end)
		memset(start, 'x', end - start);
}

static int copy_text(char text[CLUSTER_TEXT_SIZE], const char *value, struct error *error)
{
	if (strlen(value) >= CLUSTER_TEXT_SIZE)
		return error_set(error, -EINVAL, "the value is longer than %d bytes",
				 CLUSTER_TEXT_SIZE - 1);
	snprintf(text, CLUSTER_TEXT_SIZE, "%s", value);
	return 0;
}

/* A '%' that starts no escape stands for itself. */
static void copy_unescaped(char *to, const char *from)
{
	for (; *from; from++) {
		if (*from == '%' && isxdigit((unsigned char)from[1]) &&
		    isxdigit((unsigned char)from[2])) {
			*to++ = (char)strtol((char[]){ from[1], from[2], 0 }, NULL, 16);
			from += 2;
		} else {
			*to++ = *from;
		}
	}
	*to = 0;
}

static void take_credentials(struct cluster_settings *settings, char *text)
{
	char *colon = strchr(text, ':');

	if (!colon) {
		copy_unescaped(settings->token, text);
		return;
	}
	*colon = 0;
	copy_unescaped(settings->user, text);
	copy_unescaped(settings->password, colon + 1);
}

static bool is_host_and_port(const char *text)
{
	size_t length = strspn(text, LETTERS_AND_DIGITS "-_.");
	uint64_t port;

	if (*text == '[') {
		length = 1 + strspn(text + 1, LETTERS_AND_DIGITS ":.%");
		if (length == 1 || text[length] != ']')
			return false;
		length++;
	}
	if (!length || !text[length])
		return length;
	return text[length] == ':' && !units_parse_number(text + length + 1, 1, 65535, &port, NULL);
}

static bool add_server(struct cluster_settings *settings, char *url)
{
	char *host = after_scheme(url);
	char *at = strrchr(host, '@');
	bool tls = !strncasecmp(url, "tls://", 6);
	size_t used = strlen(settings->servers);
	size_t room = sizeof(settings->servers) - used;

	if (host != url && !tls && strncasecmp(url, "nats://", 7) != 0)
		return false;
	if (at) {
		*at = 0;
		take_credentials(settings, host);
		host = at + 1;
	}
	if (*host && host[strlen(host) - 1] == '/')
		host[strlen(host) - 1] = 0;
	settings->tls |= tls;
	return is_host_and_port(host) &&
	       (size_t)snprintf(settings->servers + used, room, "%s%s://%s", used ? "," : "",
				tls ? "tls" : "nats", host) < room;
}

static int set_servers(struct cluster_settings *settings, const char *value, struct error *error)
{
	struct cluster_settings changed = *settings;
	char urls[CLUSTER_TEXT_SIZE];
	char *rest = urls;
	bool valid = !copy_text(urls, value, NULL);

	changed.servers[0] = 0;
	changed.tls = false;
	for (char *url; valid && (url = strtok_r(rest, ", ", &rest));)
		valid = add_server(&changed, url);
	/* The value is not quoted: there is no telling which part of a bad URL is the secret. */
	if (!valid || !changed.servers[0])
		return error_set(
			error, -EINVAL,
			"not a NATS URL; write nats://HOST:PORT or tls://HOST:PORT, with commas "
			"between servers and %%XX for punctuation in a password");
	*settings = changed;
	return 0;
}

static int read_secret(char secret[CLUSTER_TEXT_SIZE], const char *path, struct error *error)
{
	static const char byte_order_mark[] = "\xef\xbb\xbf";
	char line[CLUSTER_TEXT_SIZE + 8] = "";
	const char *start = line;
	FILE *file = fopen(path, "re");

	if (!file)
		return error_set(error, -EINVAL, "cannot read %s: %s", path, strerror(errno));
	if (fgets(line, sizeof(line), file))
		line[strcspn(line, "\r\n")] = 0;
	fclose(file);
	if (!strncmp(line, byte_order_mark, strlen(byte_order_mark)))
		start += strlen(byte_order_mark);
	if (!*start)
		return error_set(error, -EINVAL, "%s holds no secret; put it on the first line",
				 path);
	return copy_text(secret, start, error);
}

/* The file has a JWT and then a seed, each on the line after a "-----BEGIN". */
static int read_credentials(struct cluster_settings *settings, const char *path,
			    struct error *error)
{
	char line[CLUSTER_JWT_SIZE];
	FILE *file = fopen(path, "re");
	bool begun = false;
	int found = 0;

	if (!file)
		return error_set(error, -EINVAL, "cannot read %s: %s", path, strerror(errno));
	while (found < 2 && fgets(line, sizeof(line), file)) {
		const char *word = line + strspn(line, " \t");
		int length = (int)strcspn(word, " \t\r\n");

		if (begun && !found++)
			snprintf(settings->jwt, sizeof(settings->jwt), "%.*s", length, word);
		else if (begun)
			snprintf(settings->seed, sizeof(settings->seed), "%.*s", length, word);
		begun = strstr(line, "---BEGIN ");
	}
	fclose(file);
	if (found < 2)
		return error_set(error, -EINVAL,
				 "%s is not a NATS credentials file, with a user's JWT and seed",
				 path);
	return 0;
}

static int set_name(char name[CLUSTER_NAME_SIZE], const char *value, struct error *error)
{
	if (!cluster_name_is_valid(value))
		return error_set(
			error, -EINVAL,
			"'%s' is not a name; use 1 to %d letters, digits, '-', '_' and '.'", value,
			CLUSTER_NAME_SIZE - 1);
	snprintf(name, CLUSTER_NAME_SIZE, "%s", value);
	return 0;
}

static int set_timeout(struct cluster_settings *settings, const char *value, struct error *error)
{
	uint64_t timeout;
	int result = units_parse_duration(value, &timeout, error);

	if (result)
		return result;
	if (timeout < LEAST_TIMEOUT_MS * NS_PER_MS || timeout > 3600 * NS_PER_SECOND)
		return error_set(error, -EINVAL, "'%s' is not between 1s and 1h", value);
	settings->timeout_ms = (int64_t)(timeout / NS_PER_MS);
	return 0;
}

static int set_replicas(struct cluster_settings *settings, const char *value, struct error *error)
{
	uint64_t replicas;
	int result = units_parse_number(value, 1, MOST_REPLICAS, &replicas, error);

	if (!result)
		settings->replicas = replicas;
	return result;
}

/* Configuration files spell '-' as '_'. */
static bool is_key(const char *key, const char *name)
{
	for (; *name; key++, name++)
		if (*key != *name && (*key != '_' || *name != '-'))
			return false;
	return !*key;
}

int cluster_settings_set(struct cluster_settings *settings, const char *key, const char *value,
			 struct error *error)
{
	const struct {
		const char *key;
		int (*set)(char text[CLUSTER_TEXT_SIZE], const char *value, struct error *error);
		char *text;
	} texts[] = {
		{ "user", copy_text, settings->user },
		{ "password-file", read_secret, settings->password },
		{ "token-file", read_secret, settings->token },
		{ "ca", copy_text, settings->ca_file },
		{ "certificate", copy_text, settings->certificate_file },
		{ "key", copy_text, settings->key_file },
		{ "index-directory", copy_text, settings->index_directory },
	};

	for (size_t i = 0; i < ARRAY_LENGTH(texts); i++)
		if (is_key(key, texts[i].key))
			return texts[i].set(texts[i].text, value, error);
	if (is_key(key, "nats"))
		return set_servers(settings, value, error);
	if (is_key(key, "credentials"))
		return read_credentials(settings, value, error);
	if (is_key(key, "node"))
		return set_name(settings->node, value, error);
	if (is_key(key, "group"))
		return set_name(settings->group, value, error);
	if (is_key(key, "timeout"))
		return set_timeout(settings, value, error);
	if (is_key(key, "replicas"))
		return set_replicas(settings, value, error);
	if (is_key(key, "index-size"))
		return units_parse_size(value, &settings->index_size, error);
	return error_set(error, -ENOENT, "there is no cluster setting '%s'", key);
}
