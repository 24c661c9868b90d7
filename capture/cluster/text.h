/* Messages as JSON strings. One may have been cut inside a character, which jansson refuses. */
#pragma once

#include <jansson.h>
#include <stdio.h>

#include "common/error.h"

/* Null for an empty message. */
static inline json_t *text_or_null(const char *message)
{
	json_t *text = *message ? json_string(message) : json_null();
	struct error plain;

	if (text)
		return text;
	snprintf(plain.message, sizeof(plain.message), "%s", message);
	for (char *letter = plain.message; *letter; letter++)
		if (*letter & 0x80)
			*letter = '?';
	return json_string(plain.message);
}
