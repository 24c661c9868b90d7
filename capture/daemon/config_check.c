#include "capture/daemon/config_check.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "capture/daemon/privileges.h"
#include "capture/daemon/services.h"
#include "capture/index/catalog.h"
#include "common/cli.h"
#include "common/clock.h"
#include "common/macros.h"
#include "common/units.h"
#include "initiator-tools/libdss/dss.h"

static int check_user(const struct capture_settings *settings, struct error *error)
{
	struct run_as identity;
	int result = privileges_resolve(settings->user, &identity, error);

	if (!result && identity.change && geteuid() != 0)
		cli_warn("only root can start a recorder that becomes user '%s'", settings->user);
	return result;
}

static int check_interface(const struct tap_settings *wanted, struct error *error)
{
	struct tap_settings settings = *wanted;
	struct tap tap;

	settings.promiscuous = false;

	int result = tap_open(&tap, &settings, error);

	tap_close(&tap);
	if (result == -ENODEV || result == -ENETDOWN)
		cli_warn("%s. The recorder would wait for it", error->message);
	else if (result == -EPERM)
		cli_warn("%s is not checked: that takes root or CAP_NET_RAW, as recording does",
			 settings.interface);
	else
		return result;
	return 0;
}

static bool find_stream(const struct streamfs_reader *reader, const char *name,
			struct streamfs_stream *stream)
{
	for (unsigned int i = 0; !streamfs_reader_stream(reader, i, stream); i++)
		if (strcmp(stream->settings.name, name) == 0)
			return true;
	return false;
}

static int check_streams(const struct capture_settings *settings,
			 const struct streamfs_reader *reader, const struct streamfs_info *info,
			 struct error *error)
{
	uint64_t available = info->unreserved;
	uint64_t needed = 0;

	for (unsigned int i = 0; i < settings->interface_count * SETTINGS_MAX_THREADS; i++) {
		const struct interface_settings *interface =
			&settings->interfaces[i / SETTINGS_MAX_THREADS];
		unsigned int thread = i % SETTINGS_MAX_THREADS;
		bool recorded = thread < interface->tap.threads;
		uint64_t guarantee =
			recorded ? MIN(settings_part_guarantee(interface), info->size) : 0;
		char name[STREAMFS_NAME_SIZE];
		struct streamfs_stream stream;
		struct stream_note note;

		if (settings_name_part(&interface->tap, thread, name) &&
		    find_stream(reader, name, &stream)) {
			if (recorded && (note_decode(&stream, &note) || note.flags & NOTE_HELD))
				return error_set(
					error, -EEXIST,
					"stream '%s' is a held case, or of a later release; give %s another",
					name, interface->tap.interface);
			if (!interface->has_guarantee)
				continue;
			available += streamfs_reserved_bytes(info, stream.settings.guarantee,
							     LANE_COUNT);
		} else if (!recorded) {
			continue;
		}
		needed += streamfs_reserved_bytes(info, guarantee, LANE_COUNT);
	}
	if (needed <= available)
		return 0;
	return error_set(
		error, -ENOSPC,
		"what the streams and their guarantees need does not fit the %s that the volume has for them; lower a guarantee",
		units_size(available).text);
}

static int check_volume(const struct capture_settings *settings, struct streamfs_info *info,
			struct error *error)
{
	struct streamfs_location location = { .count = settings->volume_count };
	struct streamfs_reader *reader;

	for (unsigned int i = 0; i < location.count; i++)
		location.paths[i] = settings->volumes[i];

	int result = streamfs_reader_open(&location, &reader, error);

	/* systemd sets this for a reload, which keeps the running recorder's volume. */
	if (result && getenv("MAINPID")) {
		cli_warn("%s; a reload does not need the volume", error->message);
		return 0;
	}
	if (result)
		return result;
	streamfs_reader_info(reader, info);
	result = check_streams(settings, reader, info, error);
	streamfs_reader_close(reader);
	for (unsigned int i = 0; i < location.count && !result; i++)
		if (eaccess(location.paths[i], W_OK) && !strstr(location.paths[i], "://"))
			result = error_set(error, -errno, "%s: cannot write: %s", location.paths[i],
					   strerror(errno));
	return result;
}

static int check(const struct capture_settings *settings, struct error *error)
{
	struct streamfs_info info = { 0 };
	int result = check_user(settings, error) ?: services_check(settings, error);

	for (unsigned int i = 0; i < settings->interface_count && !result; i++)
		result = check_interface(&settings->interfaces[i].tap, error);
	if (!result)
		result = check_volume(settings, &info, error);
	if (result)
		return result;
	result = services_check_ports(settings, error);
	/* Before a reload, it is the recorder itself that has them. */
	if (result == -EADDRINUSE && !info.closed_cleanly) {
		cli_warn("%s; that is in order if this volume's recorder is running",
			 error->message);
		return 0;
	}
	return result;
}

static json_t *describe_interface(const struct interface_settings *interface)
{
	const struct tap_settings *tap = &interface->tap;
	const struct thinner_settings *thinning = &tap->thinning;

	return json_pack("{ss so ss sb sb ss so so* ss* ss ss sb ss}", "stream", tap->stream,
			 "filter", json_of_text(tap->filter), "snap_length",
			 units_exact_size(tap->snap_length).text, "headers_only", tap->headers_only,
			 "promiscuous", tap->promiscuous && strcmp(tap->interface, "any") != 0,
			 "ring", units_exact_size(tap->ring_size).text, "threads",
			 json_sprintf("%u", tap->threads), "guarantee",
			 interface->has_guarantee
				 ? json_string(units_exact_size(interface->guarantee).text)
				 : NULL,
			 "keys", *interface->keys ? interface->keys : NULL, "flow_cutoff",
			 units_exact_size(thinning->flow_cutoff).text, "flow_table",
			 units_exact_size(thinning->flow_table).text, "drop_duplicates",
			 thinning->drop_duplicates, "duplicate_window",
			 units_exact_duration(thinning->duplicate_window).text);
}

/* As in the file: a key that repeats is an array, and a section an object. */
static json_t *describe(const struct capture_settings *settings)
{
	const struct streamfs_writer_options *writer = &settings->writer;
	json_t *volumes = json_array();
	json_t *names = json_array();
	json_t *json = json_pack(
		"{so ss ss so so* so}", "volume", volumes, "buffer",
		units_exact_size(writer->buffer_size ?: STREAMFS_DEFAULT_BUFFER_SIZE).text,
		"commit_interval",
		units_exact_duration((writer->commit_interval_ms ?: ARCHIVE_COMMIT_INTERVAL_MS) *
				     NS_PER_MS)
			.text,
		"query_share",
		json_sprintf("%d%%", writer->read_share ?: STREAMFS_DEFAULT_READ_SHARE), "user",
		*settings->user ? json_of_text(settings->user) : NULL, "interface", names);

	for (unsigned int i = 0; json && i < settings->volume_count; i++) {
		char path[SETTINGS_TEXT_SIZE];

		memcpy(path, settings->volumes[i], sizeof(path));
		dss_hide_password(path);
		json_array_append_new(volumes, json_of_text(path));
	}
	for (unsigned int i = 0; json && i < settings->interface_count; i++) {
		const struct interface_settings *interface = &settings->interfaces[i];
		char section[sizeof("interface ") + IF_NAMESIZE];

		snprintf(section, sizeof(section), "interface %s", interface->tap.interface);
		json_array_append_new(names, json_of_text(interface->tap.interface));
		json_object_set_new(json, section, describe_interface(interface));
	}
	services_describe(settings, json);
	return json;
}

static void print_setting(const char *key, json_t *value)
{
	const char *inner_key;
	json_t *inner;
	size_t i;

	if (json_is_object(value))
		printf("\n[%s]\n", key);
	json_object_foreach(value, inner_key, inner)
		print_setting(inner_key, inner);
	json_array_foreach(value, i, inner)
		print_setting(key, inner);
	if (json_is_boolean(value))
		printf("%s = %s\n", key, json_is_true(value) ? "yes" : "no");
	else if (json_is_integer(value))
		printf("%s = %lld\n", key, json_integer_value(value));
	else if (json_string_length(value))
		printf("%s = %s\n", key, json_string_value(value));
}

int config_check(const struct capture_settings *settings, bool json)
{
	struct error error;
	const char *key;
	json_t *value;

	if (check(settings, &error))
		return cli_fail("%s", error.message);

	json_t *answer = json_pack("{sb so}", "valid", true, "settings", describe(settings));

	if (!answer)
		return cli_fail("out of memory");
	if (json) {
		json_dumpf(answer, stdout, JSON_INDENT(2));
		putchar('\n');
	} else {
		json_object_foreach(json_object_get(answer, "settings"), key, value)
			print_setting(key, value);
		puts("\n# The settings are valid.");
	}
	json_decref(answer);
	return CLI_OK;
}
