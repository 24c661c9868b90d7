/* The text formats of block traces. The first request in a file settles which it is. */
#pragma once

#include "common/trace/trace.h"

#define TRACE_TEXT_LONGEST 1023

/* Start from all zeros. */
struct trace_text {
	const struct trace_text_format *format;
	uint32_t lis_unit; /* the bytes in each unit of an ARC trace; 0 for a page */
	bool started;
	uint64_t first_time_ns;
};

/* Cuts up `line`. Returns 1, -EAGAIN for a line that is no request, or -EINVAL. */
int trace_text_parse(struct trace_text *text, char *line, struct trace_record *record,
		     struct error *error);
bool trace_text_is_lis(const struct trace_text *text);
