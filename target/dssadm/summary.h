/* A cache's report as tables for people. */
#pragma once

#include <jansson.h>
#include <stdio.h>

/* Totals since the cache was opened, or with `before` the rates over the last `seconds`. */
void summary_print(FILE *out, const json_t *now, const json_t *before, double seconds);
/* A line for each SSD that holds the cache. */
void summary_print_members(FILE *out, const json_t *stats);
