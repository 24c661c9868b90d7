#include "common/trace/text.h"

#include <errno.h>
#include <string.h>

#include "classifier/class.h"
#include "common/clock.h"
#include "common/macros.h"
#include "common/units.h"

#define MOST_FIELDS 8
#define SEPARATORS ",;\" \t\r"

struct trace_text_format {
	const char *layout;
	const char *heading; /* its column names, if it may have a line of them */
	size_t fewest_fields, most_fields;
	bool (*parse)(char **fields, struct trace_record *record);
};

static bool number(const char *field, uint64_t unit, uint64_t *value)
{
	return units_parse_number(field, 0, UINT64_MAX / unit, value, NULL) == 0 &&
	       !__builtin_mul_overflow(*value, unit, value);
}

static bool operation(const char *field, struct trace_record *record)
{
	static const char *const names[] = { "read", "write", "unmap", "sync" };

	for (size_t i = 0; i < ARRAY_LENGTH(names); i++) {
		if (strncasecmp(field, names[i], field[1] ? sizeof("unmap") : 1) == 0) {
			record->operation = i;
			return true;
		}
	}
	return false;
}

static bool volume(const char *field, struct trace_record *record)
{
	uint64_t value = 0;
	bool valid = units_parse_number(field, 0, UINT8_MAX, &value, NULL) == 0;

	record->volume = (uint8_t)value;
	return valid;
}

static bool parse_plain(char **fields, struct trace_record *record)
{
	int io_class = fields[3] ? class_parse(fields[3]) : CLASS_NONE;

	record->io_class = (uint8_t)io_class;
	return operation(fields[0], record) && io_class >= 0 &&
	       units_parse_size(fields[1], &record->offset, NULL) == 0 &&
	       units_parse_size(fields[2], &record->length, NULL) == 0 &&
	       (!fields[4] || volume(fields[4], record));
}

/* In pages, until trace_text_parse() has applied the unit. */
static bool parse_arc(char **fields, struct trace_record *record)
{
	return number(fields[0], TRACE_LIS_PAGE, &record->offset) &&
	       number(fields[1], TRACE_LIS_PAGE, &record->length);
}

static bool parse_spc(char **fields, struct trace_record *record)
{
	return volume(fields[0], record) && number(fields[1], 512, &record->offset) &&
	       number(fields[2], 1, &record->length) && operation(fields[3], record) &&
	       units_parse_duration(fields[4], &record->time_ns, NULL) == 0;
}

static bool parse_cloudphysics(char **fields, struct trace_record *record)
{
	char *end;
	unsigned long opcode = strtoul(fields[2], &end, 16), command = opcode & 0x1f;

	/* READ and WRITE of every length share their low bits. */
	record->operation = command == 0x08   ? TRACE_READ
			    : command == 0x0a ? TRACE_WRITE
					      : TRACE_SYNC;
	return !*end && opcode <= UINT8_MAX &&
	       (record->operation != TRACE_SYNC || opcode == 0x35 || opcode == 0x91) &&
	       number(fields[1], NS_PER_SECOND, &record->time_ns) &&
	       number(fields[3], 1, &record->length) && number(fields[4], 512, &record->offset);
}

static bool parse_msr(char **fields, struct trace_record *record)
{
	return number(fields[0], 100, &record->time_ns) && volume(fields[2], record) &&
	       operation(fields[3], record) && number(fields[4], 1, &record->offset) &&
	       number(fields[5], 1, &record->length);
}

static const struct trace_text_format formats[] = {
	{ "R|W|U|S OFFSET LENGTH [CLASS [VOLUME]]", NULL, 3, 5, parse_plain },
	{ "PAGE COUNT IGNORED SEQUENCE", NULL, 4, 4, parse_arc },
	{ "UNIT,SECTOR,BYTES,R|W,SECONDS", "asu lba size opcode timestamp", 5, 5, parse_spc },
	{ "VERSION,TIME,OPCODE,BYTES,SECTOR", "version time op size lbn", 5, 5,
	  parse_cloudphysics },
	{ "TIME,HOST,DISK,Read|Write,OFFSET,BYTES,LATENCY",
	  "timestamp hostname disknumber type offset size responsetime", 7, 7, parse_msr },
};

static bool parse_as(const struct trace_text_format *format, char **fields, size_t count,
		     struct trace_record *record)
{
	*record = (struct trace_record){ 0 };
	return count >= format->fewest_fields && count <= format->most_fields &&
	       format->parse(fields, record);
}

/* Columns go by position, so a heading that names others, or in another order, must not pass. */
static const struct trace_text_format *format_headed(char **fields, size_t count)
{
	char heading[TRACE_TEXT_LONGEST + 2] = "", *end = heading;

	for (size_t i = 0; i < count; i++)
		end = stpcpy(stpcpy(end, i ? " " : ""), fields[i]);
	for (size_t i = 0; i < ARRAY_LENGTH(formats); i++)
		if (formats[i].heading && strcasecmp(heading, formats[i].heading) == 0)
			return &formats[i];
	return NULL;
}

bool trace_text_is_lis(const struct trace_text *text)
{
	return text->format && text->format->parse == parse_arc;
}

int trace_text_parse(struct trace_text *text, char *line, struct trace_record *record,
		     struct error *error)
{
	char *fields[MOST_FIELDS + 1] = { 0 }, *rest;
	size_t count = 0;

	if (strncmp(line, "\xef\xbb\xbf", 3) == 0)
		line += 3;
	line[strcspn(line, "#")] = '\0';

	for (char *field = strtok_r(line, SEPARATORS, &rest); field && count < MOST_FIELDS;
	     field = strtok_r(NULL, SEPARATORS, &rest))
		fields[count++] = field;
	if (!count)
		return -EAGAIN;
	if (!text->format) {
		text->format = format_headed(fields, count);
		if (text->format)
			return -EAGAIN;
	}
	for (size_t i = 0; !text->format && i < ARRAY_LENGTH(formats); i++)
		if (parse_as(&formats[i], fields, count, record))
			text->format = &formats[i];
	if (!text->format)
		return error_set(error, -EINVAL,
				 "not a known trace format; record a trace with 'dssadm trace', or "
				 "write lines of %s",
				 formats[0].layout);
	if (!parse_as(text->format, fields, count, record))
		return error_set(error, -EINVAL, "expected %s", text->format->layout);
	if (trace_text_is_lis(text) && text->lis_unit) {
		record->offset = record->offset / TRACE_LIS_PAGE * text->lis_unit;
		record->length = record->length / TRACE_LIS_PAGE * text->lis_unit;
	}
	if (!text->started)
		text->first_time_ns = record->time_ns;
	text->started = true;
	record->time_ns -= MIN(record->time_ns, text->first_time_ns);
	return 1;
}
