/*
 * INI files as editors leave them: any line ending, a byte-order mark, indentation, stray spaces,
 * any letter case, quotes around a value. '#' and ';' start a comment at the start of a line or
 * after a space, outside quotes. In common/libconfigfile.la, so that only its users need inih.
 */
#pragma once

#include <stddef.h>

#include "common/error.h"

struct config_entry {
	const char *section; /* "stream" in [Stream Web]: lower case; "" before any */
	const char *name;    /* "Web" there, as written; "" if there is none */
	const char *key;     /* lower case, with '_' for '-' */
	const char *value;
	unsigned int line;
};

/* Returns 0, -ENOENT for an unknown key (no message needed), or another -errno with a message. */
typedef int config_visitor(void *context, const struct config_entry *entry, struct error *error);

/* Stops at the first fault, with -EINVAL and "PATH:LINE: cause". -ENOENT: there is no such file. */
int config_file_read(const char *path, config_visitor *visit, void *context, struct error *error);
/* The same for text in memory, which `path` only names. */
int config_file_parse(const char *path, const char *text, size_t length, config_visitor *visit,
		      void *context, struct error *error);
