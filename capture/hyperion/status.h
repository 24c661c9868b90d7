#pragma once

#include <jansson.h>

/* A table of the streams in a status. */
void print_streams(const json_t *streams);
