/* Reads the members of a report. A missing one is 0, "" or false. */
#pragma once

#include <jansson.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>

#include "backing/cache.h"
#include "common/units.h"

static inline uint64_t field_number(const json_t *object, const char *key)
{
	return (uint64_t)json_integer_value(json_object_get(object, key));
}

static inline const char *field_text(const json_t *object, const char *key)
{
	const char *text = json_string_value(json_object_get(object, key));

	return text ? text : "";
}

static inline bool field_flag(const json_t *object, const char *key)
{
	return json_is_true(json_object_get(object, key));
}

/* A count of blocks, as a size. */
static inline struct units_text field_blocks(const json_t *object, const char *key)
{
	return units_size(field_number(object, key) * CACHE_BLOCK_SIZE);
}

/* The member of a report's "luns" that has this path, or NULL. */
static inline json_t *field_lun(const json_t *stats, const char *path)
{
	json_t *lun;
	size_t index;

	json_array_foreach(json_object_get(stats, "luns"), index, lun)
		if (!strcmp(field_text(lun, "path"), path))
			return lun;
	return NULL;
}

static inline json_t *field_members(const json_t *stats)
{
	return json_object_get(json_object_get(stats, "mirror"), "members");
}

static inline bool field_is_mirrored(const json_t *stats)
{
	return json_array_size(field_members(stats)) > 1;
}

static inline void print_json(const json_t *value)
{
	json_dumpf(value, stdout, JSON_INDENT(2));
	putchar('\n');
}
