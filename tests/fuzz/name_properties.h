/* What must hold of any parser of names, whatever it is given. */
#pragma once

#include <stdlib.h>
#include <string.h>

#include "capture/names/parse.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static inline void check_name(void *context, const char *name, size_t length)
{
	(void)context;
	if (!length || length >= NAME_SIZE || strlen(name) != length || strpbrk(name, "\n\033AZ"))
		abort();
}

#define CHECKING_SINK (&(struct name_sink){ check_name, NULL })

static inline void check_stream_parser(stream_parser *parse, const uint8_t *data, size_t size)
{
	size_t used = 0;

	if (parse(data, size, &used, CHECKING_SINK) == PARSE_SHORT && used > size)
		abort();
}
