/* What people type or hand over in files: units, settings, configuration and traces. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "backing/policy/settings.h"
#include "common/config_file.h"
#include "common/trace/trace.h"
#include "common/units.h"

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t length);

static int try_entry(void *settings, const struct config_entry *entry, struct error *error)
{
	uint64_t value;

	units_parse_time(entry->value, UINT64_C(1) << 60, &value, error);
	units_parse_duration(entry->value, &value, error);
	units_parse_size(entry->value, &value, error);
	policy_settings_set(settings, entry->key, entry->value, error);
	return 0;
}

/* A cache stores its settings as listed, so each must be taken back. */
static void set_again(void *settings, const char *key, const char *value)
{
	if (policy_settings_set(settings, key, value, NULL))
		abort();
}

static void try_trace(const uint8_t *bytes, size_t length)
{
	int file = memfd_create("trace", 0);
	struct trace_reader *reader;
	struct trace_record record;
	char path[64];

	snprintf(path, sizeof(path), "/proc/self/fd/%d", file);
	if (write(file, bytes, length) == (ssize_t)length && trace_open(path, &reader, NULL) == 0) {
		for (int i = 0; i < 1000 && trace_read(reader, &record, NULL) > 0; i++)
			if (record.io_class >= CLASS_COUNT || record.operation >= TRACE_OPERATIONS)
				abort();
		trace_close(reader);
	}
	close(file);
}

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t length)
{
	struct policy_settings settings, restored;
	struct error error;

	policy_settings_init(&settings);
	policy_settings_init(&restored);
	config_file_parse("input", (const char *)bytes, length, try_entry, &settings, &error);
	policy_settings_each(&settings, set_again, &restored);
	try_trace(bytes, length);
	return 0;
}
