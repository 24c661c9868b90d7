/* A trace's bytes, from a file or pipe that may be compressed with zstd or gzip. */
#pragma once

#include <stddef.h>
#include <stdint.h>

#include "common/error.h"

struct trace_input;

int trace_input_open(const char *path, struct trace_input **opened, struct error *error);
void trace_input_close(struct trace_input *input);
/* Returns how many bytes lie ready: at least `wanted` (up to 64 KiB) unless the file ends first. */
int trace_input_peek(struct trace_input *input, size_t wanted, uint8_t **bytes,
		     struct error *error);
void trace_input_skip(struct trace_input *input, size_t length);
void trace_input_position(const struct trace_input *input, uint64_t *done, uint64_t *size);
