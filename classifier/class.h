/* The classes that a request can carry. Numbers and names are public and never change. */
#pragma once

#include <stdint.h>
#include <stdlib.h>
#include <strings.h>

enum io_class {
	CLASS_NONE = 0,
	CLASS_TEMP = 1,
	CLASS_RANDOM1 = 2,
	CLASS_RANDOM2 = 3,
	CLASS_RANDOM3 = 4,
	CLASS_RANDOM4 = 5,
	CLASS_RANDOM5 = 6,
	CLASS_SEQUENTIAL = 7,
	CLASS_EVICT = 8,
	CLASS_UPDATE = 9,
	CLASS_FIRST_USER = 10,
	CLASS_COUNT = 32,
};

/* A bit for each class that has a meaning without being configured. */
#define CLASS_BUILT_IN_MASK ((1U << CLASS_FIRST_USER) - 2)
/* For messages. */
#define CLASS_CHOICES "none, temp, random1 to random5, sequential, evict, update, or 10 to 31"

static inline const char *class_name(unsigned int io_class)
{
	static const char *const names[CLASS_COUNT] = {
		"none",	      "temp",	"random1", "random2", "random3", "random4", "random5",
		"sequential", "evict",	"update",  "user10",  "user11",	 "user12",  "user13",
		"user14",     "user15", "user16",  "user17",  "user18",	 "user19",  "user20",
		"user21",     "user22", "user23",  "user24",  "user25",	 "user26",  "user27",
		"user28",     "user29", "user30",  "user31",
	};

	return names[io_class < CLASS_COUNT ? io_class : CLASS_NONE];
}

/* Takes a name in any letter case, or a number. Returns -1 for anything else. */
static inline int class_parse(const char *text)
{
	if (*text >= '0' && *text <= '9') {
		char *end;
		unsigned long number = strtoul(text, &end, 10);

		return !*end && number < CLASS_COUNT ? (int)number : -1;
	}
	for (int io_class = 0; io_class < CLASS_COUNT; io_class++)
		if (strcasecmp(text, class_name(io_class)) == 0)
			return io_class;
	return -1;
}

/* What gave a request its class, in order of precedence. */
enum class_source {
	CLASS_FROM_GROUP,
	CLASS_FROM_DURATION_LIMIT,
	CLASS_FROM_RANGE,
	CLASS_FROM_DEFAULT,
	CLASS_FROM_DETECTION,
	CLASS_SOURCES,
};

static inline const char *class_source_name(enum class_source source)
{
	static const char *const names[CLASS_SOURCES] = {
		"group", "duration_limit", "range", "default", "detection",
	};

	return names[source];
}
