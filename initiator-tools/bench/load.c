#include "initiator-tools/bench/load.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "classifier/class.h"
#include "common/macros.h"
#include "common/units.h"
#include "initiator-tools/bench/prng.h"

#define EVERY 10000 /* hundredths of a per cent */

static const struct {
	const char *name;
	bool random;
	uint32_t writes;
	uint64_t block;
} patterns[] = {
	{ "read", false, 0, 256 << 10 },     { "write", false, EVERY, 256 << 10 },
	{ "randread", true, 0, 4096 },	     { "randwrite", true, EVERY, 4096 },
	{ "randrw", true, EVERY / 2, 4096 },
};

static void place(struct load *load, struct trace_record *request)
{
	uint64_t unit = load->shortest, length = unit;

	if (load->longest > unit)
		length += prng_below(&load->seed, load->longest / unit) * unit;
	if (load->random)
		load->position = prng_below(&load->seed, (load->span - length) / unit + 1) * unit;
	else if (load->position == load->span)
		load->position = 0;
	request->offset = load->offset + load->position;
	request->length = MIN(length, load->span - load->position);
	load->position += request->length;
}

static int next_request(struct bench_source *source, struct trace_record *request,
			struct error *error)
{
	struct load *load = CONTAINER_OF(source, struct load, source);

	(void)error;
	*request = (struct trace_record){ .operation = TRACE_SYNC, .io_class = load->io_class };
	if (load->flush_every && load->unflushed == load->flush_every) {
		load->unflushed = 0;
		return 1;
	}
	if ((load->count && load->requests == load->count) ||
	    (load->passes && load->bytes / load->span >= load->passes))
		return 0;

	uint64_t draw = prng_below(&load->seed, EVERY);

	if (draw < load->unmaps)
		request->operation = TRACE_UNMAP;
	else if (draw < load->unmaps + load->writes)
		request->operation = TRACE_WRITE;
	else
		request->operation = TRACE_READ;
	place(load, request);
	request->fua = load->fua && request->operation == TRACE_WRITE;
	load->unflushed += request->operation == TRACE_WRITE;
	load->requests++;
	load->bytes += request->length;
	return 1;
}

static int parse_block(struct load *load, char *value, struct error *error)
{
	const char *shortest = strsep(&value, "-");

	if (units_parse_size(shortest, &load->shortest, error) ||
	    units_parse_size(value ? value : shortest, &load->longest, error))
		return -EINVAL;
	if (!load->shortest || load->shortest > load->longest ||
	    load->longest > SOURCE_LONGEST_TRANSFER)
		return error_set(error, -EINVAL, "give a size, or SMALLEST-LARGEST, up to 1G");
	return 0;
}

static int parse_class(struct load *load, const char *value, struct error *error)
{
	int class = class_parse(value);

	if (class < 0)
		return error_set(error, -EINVAL, "'%s' is not a class; choose " CLASS_CHOICES,
				 value);
	load->io_class = class;
	return 0;
}

static int parse_key(struct load *load, const char *key, char *value, struct error *error)
{
	const struct {
		const char *key;
		uint64_t *field;
	} counts[] = { { "count", &load->count },
		       { "passes", &load->passes },
		       { "flush", &load->flush_every },
		       { "rate", &load->source.rate } };

	for (size_t i = 0; i < ARRAY_LENGTH(counts); i++)
		if (!strcasecmp(key, counts[i].key))
			return units_parse_number(value, 1, INT64_MAX, counts[i].field, error);
	if (!strcasecmp(key, "class"))
		return parse_class(load, value, error);
	if (!strcasecmp(key, "block"))
		return parse_block(load, value, error);
	if (!strcasecmp(key, "offset"))
		return units_parse_size(value, &load->offset, error);
	if (!strcasecmp(key, "span"))
		return units_parse_size(value, &load->span, error);
	if (!strcasecmp(key, "writes"))
		return units_parse_percent(value, &load->writes, error);
	if (!strcasecmp(key, "unmaps"))
		return units_parse_percent(value, &load->unmaps, error);
	if (!strcasecmp(key, "fua"))
		return units_parse_switch(*value ? value : "on", &load->fua, error);
	if (!strcasecmp(key, "name")) {
		snprintf(load->name, sizeof(load->name), "%s", value);
		return 0;
	}
	if (!strcasecmp(key, "depth")) {
		uint64_t depth = 1;
		int result = units_parse_number(value, 1, SOURCE_MOST_DEPTH, &depth, error);

		load->source.depth = depth;
		return result;
	}
	return error_set(error, -EINVAL, "no such key");
}

static int parse_pattern(struct load *load, const char *name, struct error *error)
{
	for (size_t i = 0; i < ARRAY_LENGTH(patterns); i++) {
		if (strcasecmp(name, patterns[i].name) != 0)
			continue;
		snprintf(load->name, sizeof(load->name), "%s", patterns[i].name);
		load->random = patterns[i].random;
		load->writes = patterns[i].writes;
		load->shortest = load->longest = patterns[i].block;
		return 0;
	}
	return error_set(error, -EINVAL,
			 "'%s' is not a pattern; choose read, write, randread, randwrite or randrw",
			 name);
}

int load_parse(struct load *load, const char *text, struct error *error)
{
	char *copy = strdup(text), *rest = copy;

	if (!copy)
		return error_set(error, -ENOMEM, "out of memory");
	*load = (struct load){ .source = { next_request, load->name, .depth = 1 } };

	int result = parse_pattern(load, strsep(&rest, ","), error);

	while (rest && !result) {
		char *value = strsep(&rest, ",");
		char *key = strsep(&value, "=");

		key += strspn(key, " ");
		result = parse_key(load, key, value ? value : strchr(key, '\0'), error);
		if (result)
			error_prefix(error, result, "%s", key);
	}
	free(copy);
	load->source.endless = !load->count && !load->passes;
	return result;
}

int load_fit(struct load *load, const struct bench_geometry *lun, uint64_t seed,
	     struct error *error)
{
	if (load->offset >= lun->size || load->span > lun->size - load->offset)
		return error_set(error, -EINVAL, "%s: offset and span go beyond the LUN's %s",
				 load->name, units_size(lun->size).text);
	if (!load->span)
		load->span = lun->size - load->offset;
	if ((load->offset | load->span | load->shortest | load->longest) % lun->sector_size)
		return error_set(error, -EINVAL,
				 "%s: block, offset and span must be whole sectors of %u bytes",
				 load->name, lun->sector_size);
	if (load->random && load->longest > load->span)
		return error_set(error, -EINVAL, "%s: the block is larger than the span",
				 load->name);
	load->seed = seed;
	return 0;
}
