/*
 * Control messages. A request is one line of JSON, such as {"version":1,"command":"flush"}. The
 * answer is any number of {"progress":[DONE,TOTAL]} lines, then {"result":...} or {"error":TEXT}.
 * After the result of "trace" come trace records, until the caller hangs up.
 */
#pragma once

#include <jansson.h>
#include <stdbool.h>

#include "common/error.h"

#define ADMIN_VERSION 1
#define ADMIN_REQUEST_LIMIT (128 * 1024)

enum admin_command {
	ADMIN_STATS,
	ADMIN_SET,
	ADMIN_FLUSH,
	ADMIN_CHECK,
	ADMIN_DETACH,
	ADMIN_ATTACH,
	ADMIN_GROW,
	ADMIN_REPLACE,
	ADMIN_TRACE,
	ADMIN_MEMBERS,
	ADMIN_CHOOSE,
};

struct admin_request {
	json_t *message; /* owns what the other fields point to */
	enum admin_command command;
	const char *disk;      /* an absolute path; NULL for the whole cache */
	const char *successor; /* replace: the new cache */
	const char *label;     /* attach: who will export the disk */
	const char *from;      /* attach: the recorded path of the disk to adopt it as */
	json_t *settings;      /* set: an object of strings */
	json_t *note;	       /* attach: the note that the disk had in another cache */
	const char *old_member, *new_member; /* members: either or both */
	bool discard, adopt, force;
};

int admin_request_parse(struct admin_request *request, const char *text, size_t length,
			struct error *error);
void admin_request_release(struct admin_request *request);

/* A JSON string from any bytes, since file names need not be UTF-8. */
json_t *admin_string(const char *text);
