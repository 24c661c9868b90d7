/* Caches' reports as Prometheus metrics. The names are public: see doc/monitoring.md. */
#pragma once

#include <jansson.h>
#include <stdio.h>

/* `reports` is an array, with one result of "stats" for each cache. */
void prometheus_print(FILE *out, const json_t *reports);
