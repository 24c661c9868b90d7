#include "capture/daemon/settings.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <xxhash.h>

#include "capture/daemon/services.h"
#include "capture/daemon/tap.h"
#include "capture/index/array.h"
#include "capture/index/keys.h"
#include "capture/writer/writer.h"
#include "common/cli.h"
#include "common/clock.h"
#include "common/config_file.h"
#include "common/units.h"

#define DEFAULT_RING_SIZE (32U << 20)
#define MIN_RING_SIZE (1U << 20)
#define MAX_RING_SIZE (1U << 30)
#define MIN_BUFFER_SIZE (4ULL << 20)
#define MAX_BUFFER_SIZE (1ULL << 40)
#define MIN_SNAP_LENGTH 14
#define MIN_COMMIT_INTERVAL (10 * NS_PER_MS)
#define MAX_COMMIT_INTERVAL (600 * NS_PER_SECOND)

/* An interface's own section wins over the defaults, wherever those stand. So it comes second. */
enum pass {
	PASS_GENERAL,
	PASS_INTERFACES,
};

struct settings_loader {
	struct capture_settings *settings;
	struct interface_settings defaults;
	enum pass pass;
	bool reloading;
	bool volumes_from_file;
	struct array given; /* a hash for each key that was set, with its place */
};

static int copy_text(char *to, size_t size, const char *value, struct error *error)
{
	if (strlen(value) >= size)
		return error_set(error, -EINVAL, "too long; at most %zu bytes fit", size - 1);
	memset(to, 0, size);
	memcpy(to, value, strlen(value) + 1);
	return 0;
}

static int parse_size_within(const char *text, uint64_t least, uint64_t most, uint64_t *size,
			     struct error *error)
{
	int result = units_parse_size(text, size, error);

	if (!result && (*size < least || *size > most))
		return error_set(error, -EINVAL, "'%s' is out of range; give %s to %s", text,
				 units_exact_size(least).text, units_exact_size(most).text);
	return result;
}

static int set_snap_length(struct tap_settings *tap, const char *value, struct error *error)
{
	uint64_t length = 0;
	int result = units_parse_size(value, &length, error);

	/* As for tcpdump, 0 means whole packets. */
	if (!result && length)
		result = parse_size_within(value, MIN_SNAP_LENGTH, PACKET_MAX_LENGTH, &length,
					   error);
	tap->snap_length = length ? length : PACKET_MAX_LENGTH;
	return result;
}

static int set_interface_key(struct interface_settings *interface, const char *key,
			     const char *value, struct error *error)
{
	struct tap_settings *tap = &interface->tap;
	uint64_t size = 0;
	int result;

	if (strcmp(key, "snap_length") == 0)
		return set_snap_length(tap, value, error);
	if (strcmp(key, "headers_only") == 0)
		return units_parse_switch(value, &tap->headers_only, error);
	if (strcmp(key, "promiscuous") == 0)
		return units_parse_switch(value, &tap->promiscuous, error);
	if (strcmp(key, "stream") == 0)
		return copy_text(tap->stream, sizeof(tap->stream), value, error);
	if (strcmp(key, "keys") == 0) {
		result = copy_text(interface->keys, sizeof(interface->keys), value, error);
		return result ? result : keys_parse(value, &(uint32_t){ 0 }, error);
	}
	if (strcmp(key, "filter") == 0) {
		result = copy_text(tap->filter, sizeof(tap->filter), value, error);
		return result ? result : tap_check_filter(value, error);
	}
	if (strcmp(key, "ring") == 0) {
		result = parse_size_within(value, MIN_RING_SIZE, MAX_RING_SIZE, &size, error);
		tap->ring_size = size;
		return result;
	}
	if (strcmp(key, "threads") == 0) {
		result = units_parse_number(value, 1, SETTINGS_MAX_THREADS, &size, error);
		tap->threads = size;
		return result;
	}
	if (strcmp(key, "guarantee") != 0)
		return thinner_settings_set(&tap->thinning, key, value, error);
	interface->has_guarantee = true;
	return units_parse_size(value, &interface->guarantee, error);
}

static struct interface_settings *find_interface(struct capture_settings *settings,
						 const char *name)
{
	for (unsigned int i = 0; i < settings->interface_count; i++)
		if (strcmp(settings->interfaces[i].tap.interface, name) == 0)
			return &settings->interfaces[i];
	return NULL;
}

static int add_interface(struct capture_settings *settings, const char *name, struct error *error)
{
	if (!*name || strlen(name) >= IF_NAMESIZE || strpbrk(name, " \t,"))
		return error_set(error, -EINVAL, "'%s' is not the name of one interface", name);
	if (find_interface(settings, name))
		return 0;
	if (settings->interface_count == SETTINGS_MAX_INTERFACES)
		return error_set(error, -EINVAL, "at most %d interfaces can be recorded",
				 SETTINGS_MAX_INTERFACES);
	return copy_text(settings->interfaces[settings->interface_count++].tap.interface,
			 IF_NAMESIZE, name, error);
}

/* The options' devices replace the file's, instead of joining their stripe. */
static int add_volume(struct settings_loader *loader, const struct config_entry *entry,
		      struct error *error)
{
	struct capture_settings *settings = loader->settings;

	if (!entry->line && loader->volumes_from_file)
		settings->volume_count = 0;
	loader->volumes_from_file = entry->line != 0;
	if (!*entry->value)
		return error_set(error, -EINVAL, "name a file, a block device or an iscsi:// URL");
	if (settings->volume_count == STREAMFS_MAX_DEVICES)
		return error_set(error, -EINVAL, "a volume has at most %d devices",
				 STREAMFS_MAX_DEVICES);
	return copy_text(settings->volumes[settings->volume_count++], SETTINGS_TEXT_SIZE,
			 entry->value, error);
}

static int set_commit_interval(struct capture_settings *settings, const char *value,
			       struct error *error)
{
	uint64_t interval = 0;
	int result = units_parse_duration(value, &interval, error);

	if (!result && (interval < MIN_COMMIT_INTERVAL || interval > MAX_COMMIT_INTERVAL))
		return error_set(error, -EINVAL, "'%s' is out of range; give 10ms to 10m", value);
	settings->writer.commit_interval_ms = interval / NS_PER_MS;
	return result;
}

static int set_query_share(struct capture_settings *settings, const char *value,
			   struct error *error)
{
	uint32_t hundredths = 0;
	int result = units_parse_percent(value, &hundredths, error);

	if (!result && (!hundredths || hundredths % 100))
		return error_set(error, -EINVAL, "'%s' is not a whole number from 1%% to 100%%",
				 value);
	settings->writer.read_share = hundredths / 100;
	return result;
}

static int set_startup_key(struct settings_loader *loader, const struct config_entry *entry,
			   struct error *error)
{
	struct capture_settings *settings = loader->settings;
	const char *const words[] = { entry->section, entry->key, entry->value };

	for (size_t i = 0; i < sizeof(words) / sizeof(words[0]); i++)
		settings->startup_hash =
			XXH3_64bits_withSeed(words[i], strlen(words[i]), settings->startup_hash);
	if (*entry->section && !services_has_section(entry->section))
		return error_set(
			error, -EINVAL,
			"there is no section [%s]; choose [interface NAME], [metrics], [web] or [cluster]",
			entry->section);
	if (*entry->section)
		return loader->reloading ? 0
					 : services_set(settings, entry->section, entry->key,
							entry->value, error);
	if (strcmp(entry->key, "volume") == 0)
		return add_volume(loader, entry, error);
	if (strcmp(entry->key, "buffer") == 0)
		return parse_size_within(entry->value, MIN_BUFFER_SIZE, MAX_BUFFER_SIZE,
					 &settings->writer.buffer_size, error);
	if (strcmp(entry->key, "commit_interval") == 0)
		return set_commit_interval(settings, entry->value, error);
	if (strcmp(entry->key, "query_share") == 0)
		return set_query_share(settings, entry->value, error);
	if (strcmp(entry->key, "user") == 0)
		return copy_text(settings->user, sizeof(settings->user), entry->value, error);
	return -ENOENT;
}

static int set_entry(struct settings_loader *loader, const struct config_entry *entry,
		     struct error *error)
{
	bool of_interface = strcmp(entry->section, "interface") == 0;
	int result = -ENOENT;

	if (of_interface) {
		struct interface_settings *interface =
			find_interface(loader->settings, entry->name);

		if (!interface)
			return error_set(
				error, -EINVAL,
				"[interface %s] is not being recorded; add 'interface = %s' above the first section",
				entry->name, *entry->name ? entry->name : "NAME");
		return set_interface_key(interface, entry->key, entry->value, error);
	}
	if (!*entry->section && strcmp(entry->key, "interface") == 0)
		return add_interface(loader->settings, entry->value, error);
	if (!*entry->section)
		result = set_interface_key(&loader->defaults, entry->key, entry->value, error);
	return result == -ENOENT ? set_startup_key(loader, entry, error) : result;
}

/* Lines of `interface` and `volume` add up, so people expect that of others too. */
static int check_repetition(struct settings_loader *loader, const struct config_entry *entry,
			    struct error *error)
{
	const char *const words[] = { entry->section, entry->name, entry->key };
	const uint64_t *given = loader->given.data;
	uint64_t hash = entry->line != 0;

	if (strcmp(entry->key, "interface") == 0 || strcmp(entry->key, "volume") == 0)
		return 0;
	for (size_t i = 0; i < sizeof(words) / sizeof(words[0]); i++)
		hash = XXH3_64bits_withSeed(words[i], strlen(words[i]), hash);
	for (size_t i = 0; i < ARRAY_COUNT(&loader->given, hash); i++) {
		if (given[i] != hash)
			continue;
		if (strcmp(entry->key, "filter") == 0)
			return error_set(
				error, -EINVAL,
				"a second filter would replace the first; join them into one with 'and' or 'or'");
		cli_warn("%s is set more than once, and the last value holds", entry->key);
		return 0;
	}
	return array_append(&loader->given, &hash, sizeof(hash))
		       ? 0
		       : error_set(error, -ENOMEM, "out of memory");
}

static void warn_of_bare_number(const struct config_entry *entry)
{
	static const char *const keys[][3] = {
		{ "commit_interval", "seconds", "ms" },	 { "timeout", "seconds", "s" },
		{ "duplicate_window", "seconds", "ms" }, { "guarantee", "bytes", "G" },
		{ "index_size", "bytes", "G" },
	};
	const char *value = entry->value;

	if (value[strspn(value, "0123456789.")] || !strpbrk(value, "123456789"))
		return;
	for (size_t i = 0; i < sizeof(keys) / sizeof(keys[0]); i++)
		if (strcmp(entry->key, keys[i][0]) == 0)
			cli_warn("%s has no unit, and is taken as %s %s; write one, as in %s%s",
				 entry->key, value, keys[i][1], value, keys[i][2]);
}

static int take_entry(void *context, const struct config_entry *entry, struct error *error)
{
	struct settings_loader *loader = context;

	if ((strcmp(entry->section, "interface") == 0) != (loader->pass == PASS_INTERFACES))
		return 0;

	int result = set_entry(loader, entry, error);

	if (result)
		return result;
	warn_of_bare_number(entry);
	return check_repetition(loader, entry, error);
}

static int take_override(struct settings_loader *loader, const struct setting_override *override,
			 struct error *error)
{
	char section[SETTINGS_TEXT_SIZE];
	struct config_entry entry = { "", "", section, override->value, 0 };

	snprintf(section, sizeof(section), "%s", override->key);
	for (char *dash = section; (dash = strchr(dash, '-'));)
		*dash = '_';

	char *dot = strchr(section, '.');

	if (dot) {
		*dot = '\0';
		entry.section = section;
		entry.key = dot + 1;
	}

	int result = strcmp(entry.section, "interface") == 0 ? -ENOENT
							     : take_entry(loader, &entry, error);

	if (result == -ENOENT)
		return error_set(error, -EDOM, "%s: unknown key '%s'", override->option,
				 override->key);
	return result ? error_prefix(error, -EDOM, "%s", override->option) : 0;
}

static void apply_defaults(struct settings_loader *loader)
{
	for (unsigned int i = 0; i < loader->settings->interface_count; i++) {
		struct interface_settings *interface = &loader->settings->interfaces[i];

		memcpy(loader->defaults.tap.interface, interface->tap.interface, IF_NAMESIZE);
		memcpy(interface, &loader->defaults, sizeof(*interface));
	}
}

bool settings_name_part(const struct tap_settings *tap, unsigned int thread,
			char name[STREAMFS_NAME_SIZE])
{
	return snprintf(name, STREAMFS_NAME_SIZE, thread ? "%s%c%u" : "%s", tap->stream,
			ARCHIVE_PART_MARK, thread) < STREAMFS_NAME_SIZE;
}

static int check_stream(const struct tap_settings *tap, struct error *error)
{
	char last[STREAMFS_NAME_SIZE];

	if (strchr(tap->stream, ARCHIVE_PART_MARK))
		return error_set(error, -EINVAL,
				 "'%s' would be a part of another stream; choose a name without %c",
				 tap->stream, ARCHIVE_PART_MARK);
	if (!settings_name_part(tap, tap->threads - 1, last))
		return error_set(error, -EINVAL,
				 "'%s' leaves no room for a thread's number; choose a shorter name",
				 tap->stream);
	return archive_check_stream_name(tap->stream, error);
}

static int name_streams(struct capture_settings *settings, struct error *error)
{
	for (unsigned int i = 0; i < settings->interface_count; i++) {
		struct tap_settings *tap = &settings->interfaces[i].tap;

		if (!tap->stream[0])
			memcpy(tap->stream, tap->interface, sizeof(tap->interface));
		if (check_stream(tap, error))
			return -EINVAL;
		for (unsigned int earlier = 0; earlier < i; earlier++)
			if (strcmp(settings->interfaces[earlier].tap.stream, tap->stream) == 0)
				return error_set(
					error, -EINVAL,
					"%s and %s would share stream '%s'; give each its own",
					settings->interfaces[earlier].tap.interface, tap->interface,
					tap->stream);
	}
	return 0;
}

static int load(struct settings_loader *loader, const struct settings_source *source,
		struct error *error)
{
	int result = source->path ? config_file_read(source->path, take_entry, loader, error) : 0;

	for (size_t i = 0; i < source->override_count && !result; i++)
		result = take_override(loader, &source->overrides[i], error);
	apply_defaults(loader);
	loader->pass = PASS_INTERFACES;
	if (!result && source->path)
		result = config_file_read(source->path, take_entry, loader, error);
	if (!result && name_streams(loader->settings, error))
		result = source->path ? -EINVAL : -EDOM;
	if (!result && find_interface(loader->settings, "any"))
		cli_warn(
			"'any' puts no interface into promiscuous mode, and gets no word of carrier or of a card's drops; to record a mirror port, name it");
	return result;
}

int settings_load(const struct settings_source *source, bool reloading,
		  struct capture_settings **settings, struct error *error)
{
	struct settings_loader loader = { .settings = calloc(1, sizeof(**settings)),
					  .reloading = reloading };

	if (!loader.settings)
		return error_set(error, -ENOMEM, "out of memory");
	memset(&loader.defaults, 0, sizeof(loader.defaults));
	loader.defaults.tap.snap_length = PACKET_MAX_LENGTH;
	loader.defaults.tap.ring_size = DEFAULT_RING_SIZE;
	loader.defaults.tap.threads = 1;
	loader.defaults.tap.promiscuous = true;
	loader.defaults.tap.thinning = THINNER_DEFAULTS;
	loader.settings->writer.live = true;
	services_init_settings(loader.settings);

	int result = load(&loader, source, error);

	array_free(&loader.given);
	if (result)
		free(loader.settings);
	else
		*settings = loader.settings;
	return result;
}
