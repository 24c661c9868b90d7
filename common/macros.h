/* The few macros that C leaves to every project. MIN() and MAX() evaluate their arguments twice. */
#pragma once

#include <stddef.h>
#include <sys/param.h>

#define ARRAY_LENGTH(array) (sizeof(array) / sizeof((array)[0]))
#define CONTAINER_OF(pointer, type, member) ((type *)(((char *)(pointer)) - offsetof(type, member)))

#define HUGE_PAGE_BYTES ((size_t)2 << 20)
