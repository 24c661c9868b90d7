/* A record's file has a line of KEY=VALUE for each field. Unknown keys are skipped. */
#include "backing/identity/host_record.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <xxhash.h>

#include "backing/io/state_folder.h"
#include "common/macros.h"

#define SUFFIX ".disk"
#define VERSION_LINE "version=1\n"
#define FILE_SIZE (sizeof(struct host_record) + 256)
#define FIELD_SIZE(name) sizeof(((struct host_record *)0)->name)
#define TEXT_FIELD(name) #name, offsetof(struct host_record, name), FIELD_SIZE(name)

static const struct {
	const char *key;
	size_t offset, size;
} text_fields[] = {
	{ TEXT_FIELD(uuid) },	 { TEXT_FIELD(identity) },   { TEXT_FIELD(cache_identity) },
	{ TEXT_FIELD(path) },	 { TEXT_FIELD(cache_path) }, { TEXT_FIELD(label) },
	{ TEXT_FIELD(options) },
};

static const char *const state_names[] = {
	[HOST_CLEAN] = "clean",	      [HOST_DIRTY] = "dirty",	      [HOST_DETACHED] = "detached",
	[HOST_BYPASSED] = "bypassed", [HOST_DISCARDED] = "discarded",
};

static struct state_name record_name(const char *uuid, const char *identity)
{
	struct state_name name;

	snprintf(name.text, sizeof(name.text), "%.32s-%016" PRIx64 SUFFIX, uuid,
		 (uint64_t)XXH3_64bits(identity, strlen(identity)));
	return name;
}

int host_record_write(const struct host_record *record)
{
	char text[FILE_SIZE];
	size_t length =
		snprintf(text, sizeof(text),
			 VERSION_LINE "state=%s\nserial=%" PRIu64 "\nsize=%" PRIu64
				      "\nmodified_ns=%" PRIu64 "\novertaken=%d\nwritten_at=%lld\n",
			 state_names[record->state], record->serial, record->size,
			 record->modified_ns, record->overtaken, (long long)time(NULL));

	for (size_t i = 0; i < ARRAY_LENGTH(text_fields); i++) {
		const char *value = (const char *)record + text_fields[i].offset;

		length += snprintf(text + length, sizeof(text) - length, "%s=%.*s\n",
				   text_fields[i].key, (int)strcspn(value, "\n"), value);
	}
	return state_write(record_name(record->uuid, record->identity).text, text);
}

static void parse_field(struct host_record *record, const char *key, const char *value)
{
	if (!strcmp(key, "serial"))
		record->serial = strtoull(value, NULL, 10);
	if (!strcmp(key, "size"))
		record->size = strtoull(value, NULL, 10);
	if (!strcmp(key, "modified_ns"))
		record->modified_ns = strtoull(value, NULL, 10);
	if (!strcmp(key, "overtaken"))
		record->overtaken = !strcmp(value, "1");
	if (!strcmp(key, "written_at"))
		record->written_at = strtoull(value, NULL, 10);
	for (size_t i = 0; i < ARRAY_LENGTH(state_names); i++)
		if (!strcmp(key, "state") && !strcmp(value, state_names[i]))
			record->state = i;
	for (size_t i = 0; i < ARRAY_LENGTH(text_fields); i++)
		if (!strcmp(key, text_fields[i].key))
			snprintf((char *)record + text_fields[i].offset, text_fields[i].size, "%s",
				 value);
}

static bool read_named(struct host_record *record, const char *name)
{
	char text[FILE_SIZE];
	char *rest = text;

	if (!state_read(name, text, sizeof(text)))
		return false;
	/* A state that cannot be understood must not pass for a clean one. */
	*record = (struct host_record){ .state = HOST_DIRTY };
	while (rest) {
		char *value = strsep(&rest, "\n");
		const char *key = strsep(&value, "=");

		if (value)
			parse_field(record, key, value);
	}
	return !strcmp(name, record_name(record->uuid, record->identity).text);
}

bool host_record_read(struct host_record *record, const char *uuid, const char *identity)
{
	return read_named(record, record_name(uuid, identity).text);
}

int host_record_remove(const struct host_record *record)
{
	return state_remove(record_name(record->uuid, record->identity).text);
}

struct visitor {
	void (*visit)(struct host_record *record, void *context);
	void *context;
};

static void visit_file(const char *name, void *context)
{
	const struct visitor *visitor = context;
	struct host_record record;

	if (read_named(&record, name))
		visitor->visit(&record, visitor->context);
}

void host_record_each(void (*visit)(struct host_record *record, void *context), void *context)
{
	state_each(SUFFIX, visit_file, &(struct visitor){ visit, context });
}
