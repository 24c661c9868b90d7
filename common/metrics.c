#include "common/metrics.h"

#include <inttypes.h>
#include <math.h>
#include <stdbool.h>

/* The length of the well-formed UTF-8 sequence at `text`, or 0. */
static size_t character_length(const unsigned char *text)
{
	unsigned char lead = text[0];
	size_t length = lead < 0x80 ? 1 : lead < 0xe0 ? 2 : lead < 0xf0 ? 3 : 4;

	if (length > 1 && (lead < 0xc2 || lead > 0xf4))
		return 0;
	for (size_t i = 1; i < length; i++)
		if ((text[i] & 0xc0) != 0x80)
			return 0;
	if ((lead == 0xe0 && text[1] < 0xa0) || (lead == 0xed && text[1] > 0x9f) ||
	    (lead == 0xf0 && text[1] < 0x90) || (lead == 0xf4 && text[1] > 0x8f))
		return 0;
	return length;
}

/* One path that is not UTF-8 would make Prometheus refuse the whole page. */
static void write_escaped(FILE *out, const char *text, bool quoted)
{
	while (*text) {
		size_t length = character_length((const unsigned char *)text);

		if (!length)
			fputc('?', out);
		else if (*text == '\n')
			fputs("\\n", out);
		else if (*text == '\\' || (*text == '"' && quoted))
			fprintf(out, "\\%c", *text);
		else
			fwrite(text, 1, length, out);
		text += length ? length : 1;
	}
}

static void write_series(FILE *out, const char *name, const char *suffix, const char *const *labels,
			 const char *bound)
{
	char separator = '{';

	fprintf(out, "%s%s", name, suffix);
	for (; labels && labels[0]; labels += 2) {
		fprintf(out, "%c%s=\"", separator, labels[0]);
		write_escaped(out, labels[1] ? labels[1] : "", true);
		fputc('"', out);
		separator = ',';
	}
	if (bound)
		fprintf(out, "%cle=\"%s\"", separator, bound);
	fputs(bound || separator == ',' ? "} " : " ", out);
}

static void write_real(FILE *out, double value)
{
	if (isnan(value))
		fputs("NaN\n", out);
	else if (isinf(value))
		fputs(value > 0 ? "+Inf\n" : "-Inf\n", out);
	else
		fprintf(out, "%.15g\n", value);
}

void metrics_family(FILE *out, const char *name, enum metrics_type type, const char *help)
{
	static const char *const types[] = { "counter", "gauge", "histogram" };

	fprintf(out, "# HELP %s ", name);
	write_escaped(out, help, false);
	fprintf(out, "\n# TYPE %s %s\n", name, types[type]);
}

void metrics_integer(FILE *out, const char *name, const char *const *labels, uint64_t value)
{
	write_series(out, name, "", labels, NULL);
	fprintf(out, "%" PRIu64 "\n", value);
}

void metrics_histogram(FILE *out, const char *name, const char *const *labels, const double *bounds,
		       const uint64_t *counts, size_t buckets, double sum)
{
	uint64_t total = 0;

	for (size_t i = 0; i < buckets; i++) {
		char bound[32] = "+Inf";

		if (i + 1 < buckets)
			snprintf(bound, sizeof(bound), "%.9g", bounds[i]);
		total += counts[i];
		write_series(out, name, "_bucket", labels, bound);
		fprintf(out, "%" PRIu64 "\n", total);
	}
	write_series(out, name, "_sum", labels, NULL);
	write_real(out, sum);
	write_series(out, name, "_count", labels, NULL);
	fprintf(out, "%" PRIu64 "\n", total);
}
