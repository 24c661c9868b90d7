/*
 * Prometheus's text format. Declare a family, then write all its samples. Labels are names and
 * values in turn, as METRICS_LABELS("lun", lun, "class", name), or NULL for none.
 */
#pragma once

#include <stddef.h>
#include <stdint.h>
#include <stdio.h>

#define METRICS_LABELS(...) ((const char *const[]){ __VA_ARGS__, NULL })
#define METRICS_CONTENT_TYPE "text/plain; version=0.0.4; charset=utf-8"

enum metrics_type {
	METRICS_COUNTER, /* its name ends in _total */
	METRICS_GAUGE,
	METRICS_HISTOGRAM,
};

void metrics_family(FILE *out, const char *name, enum metrics_type type, const char *help);
void metrics_integer(FILE *out, const char *name, const char *const *labels, uint64_t value);
/* counts[i] values fell in the bucket that ends at bounds[i]. The last bucket has no bound. */
void metrics_histogram(FILE *out, const char *name, const char *const *labels, const double *bounds,
		       const uint64_t *counts, size_t buckets, double sum);
