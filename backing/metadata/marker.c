#include "backing/metadata/marker.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "backing/io/state_folder.h"
#include "common/bytes.h"

struct uuid_text uuid_text(const uint8_t *uuid)
{
	struct uuid_text result;

	snprintf(result.text, sizeof(result.text), "%016" PRIx64 "%016" PRIx64, load_be64(uuid),
		 load_be64(uuid + 8));
	return result;
}

static struct state_name marker_name(const struct marker *marker)
{
	struct state_name name;

	snprintf(name.text, sizeof(name.text), "%s-%u.%s", uuid_text(marker->uuid).text,
		 marker->volume, marker->kind == MARKER_STALE ? "stale" : "rescue");
	return name;
}

int marker_write(const struct marker *marker, uint32_t epoch)
{
	char line[16];

	snprintf(line, sizeof(line), "%" PRIu32 "\n", epoch);
	return state_write(marker_name(marker).text, line);
}

uint32_t marker_read(const struct marker *marker)
{
	char line[32];

	return state_read(marker_name(marker).text, line, sizeof(line)) ? strtoul(line, NULL, 10)
									: 0;
}

void marker_remove(const struct marker *marker)
{
	state_remove(marker_name(marker).text);
}

static struct state_name successor_name(const char *uuid)
{
	struct state_name name;

	snprintf(name.text, sizeof(name.text), "%.32s.replaced", uuid);
	return name;
}

int marker_write_successor(const char *uuid, const char *path)
{
	return state_write(successor_name(uuid).text, path);
}

bool marker_read_successor(const char *uuid, char *path, size_t size)
{
	return state_read(successor_name(uuid).text, path, size);
}
