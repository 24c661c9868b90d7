#include "common/units.h"

#include <ctype.h>
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>

#include "common/clock.h"
#include "common/macros.h"

struct decimal {
	uint64_t whole;
	uint64_t billionths;
};

static const char size_prefixes[] = "KMGTPE";

static const struct {
	uint64_t ns;
	const char *names[5];
} duration_units[] = {
	{ 7 * 86400 * NS_PER_SECOND, { "w", "week", "weeks" } },
	{ 86400 * NS_PER_SECOND, { "d", "day", "days" } },
	{ 3600 * NS_PER_SECOND, { "h", "hr", "hrs", "hour", "hours" } },
	{ 60 * NS_PER_SECOND, { "m", "min", "mins", "minute", "minutes" } },
	{ NS_PER_SECOND, { "s", "sec", "secs", "second", "seconds" } },
	{ NS_PER_MS, { "ms", "msec", "millisecond", "milliseconds" } },
	{ NS_PER_US, { "us", "usec", "microsecond", "microseconds" } },
	{ 1, { "ns", "nsec", "nanosecond", "nanoseconds" } },
};

static const char *skip_spaces(const char *text)
{
	while (isspace((unsigned char)*text))
		text++;
	return text;
}

/* The take functions step over what they read and the spaces after it. */
static bool take_word(const char **text, const char *word)
{
	size_t length = word ? strlen(word) : 0;

	if (!word || strncasecmp(*text, word, length) != 0 ||
	    isalpha((unsigned char)(*text)[length]))
		return false;
	*text = skip_spaces(*text + length);
	return true;
}

static bool take_decimal(const char **text, struct decimal *value)
{
	const char *next = *text;

	*value = (struct decimal){ 0 };
	if (!isdigit((unsigned char)next[*next == '.']))
		return false;
	for (; isdigit((unsigned char)*next); next++)
		if (__builtin_mul_overflow(value->whole, 10, &value->whole) ||
		    __builtin_add_overflow(value->whole, *next - '0', &value->whole))
			return false;
	if (*next == '.' && isdigit((unsigned char)next[1])) {
		uint64_t place = NS_PER_SECOND;

		for (next++; isdigit((unsigned char)*next); next++) {
			place /= 10;
			value->billionths += place * (uint64_t)(*next - '0');
		}
	}
	*text = skip_spaces(next);
	return true;
}

static bool scale(struct decimal value, uint64_t unit, uint64_t *result)
{
	uint64_t fraction = unit / NS_PER_SECOND * value.billionths +
			    unit % NS_PER_SECOND * value.billionths / NS_PER_SECOND;

	return !__builtin_mul_overflow(value.whole, unit, result) &&
	       !__builtin_add_overflow(*result, fraction, result);
}

int units_parse_number(const char *text, uint64_t least, uint64_t most, uint64_t *number,
		       struct error *error)
{
	const char *next = skip_spaces(text);
	struct decimal value;

	if (!take_decimal(&next, &value) || *next || strchr(text, '.') || value.whole < least ||
	    value.whole > most)
		return error_set(error, -EINVAL,
				 "'%s' is not a whole number from %" PRIu64 " to %" PRIu64, text,
				 least, most);
	*number = value.whole;
	return 0;
}

int units_parse_switch(const char *text, bool *on, struct error *error)
{
	static const char *const words[] = { "off", "on", "no", "yes", "false", "true", "0", "1" };

	for (size_t i = 0; i < ARRAY_LENGTH(words); i++) {
		const char *next = skip_spaces(text);

		if (take_word(&next, words[i]) && !*next) {
			*on = i % 2;
			return 0;
		}
	}
	return error_set(error, -EINVAL, "'%s' is neither on nor off", text);
}

int units_parse_percent(const char *text, uint32_t *hundredths, struct error *error)
{
	const char *next = skip_spaces(text);
	struct decimal value;
	uint64_t result;

	if (!take_decimal(&next, &value) || *skip_spaces(next + (*next == '%')) ||
	    !scale(value, 100, &result) || result > 10000)
		return error_set(error, -EINVAL, "'%s' is not a share from 0%% to 100%%", text);
	*hundredths = (uint32_t)result;
	return 0;
}

static uint64_t take_size_unit(const char **text)
{
	const char *prefix = **text ? strchr(size_prefixes, toupper((unsigned char)**text)) : NULL;

	if (!prefix) {
		(void)(take_word(text, "b") || take_word(text, "byte") || take_word(text, "bytes"));
		return 1;
	}
	++*text;
	(void)(take_word(text, "b") || take_word(text, "ib") || take_word(text, "i") ||
	       take_word(text, ""));
	return UINT64_C(1024) << 10 * (prefix - size_prefixes);
}

int units_parse_size(const char *text, uint64_t *bytes, struct error *error)
{
	const char *next = skip_spaces(text);
	struct decimal value;
	uint64_t result;

	if (take_decimal(&next, &value)) {
		uint64_t unit = take_size_unit(&next);

		if (!*next && (unit > 1 || !value.billionths) && scale(value, unit, &result)) {
			*bytes = result;
			return 0;
		}
	}
	return error_set(error, -EINVAL,
			 "'%s' is not a size below 16 EiB; write it like 4096, 512M or 1.5TiB",
			 text);
}

static uint64_t take_duration_unit(const char **text)
{
	for (size_t i = 0; i < ARRAY_LENGTH(duration_units); i++)
		for (size_t j = 0; j < ARRAY_LENGTH(duration_units[i].names); j++)
			if (take_word(text, duration_units[i].names[j]))
				return duration_units[i].ns;
	return 0;
}

int units_parse_duration(const char *text, uint64_t *ns, struct error *error)
{
	const char *next = skip_spaces(text);
	struct decimal value;
	uint64_t total = 0, part;

	for (bool first = true; take_decimal(&next, &value); first = false) {
		uint64_t unit = first && !*next ? NS_PER_SECOND : take_duration_unit(&next);

		if (!unit || !scale(value, unit, &part) ||
		    __builtin_add_overflow(total, part, &total))
			break;
		if (!*next) {
			*ns = total;
			return 0;
		}
	}
	return error_set(error, -EINVAL,
			 "'%s' is not a duration; write it like 30s, 250ms, 1h30m or 7d", text);
}

struct units_text units_count(uint64_t count)
{
	struct units_text result = { 0 };
	char digits[24], *out = result.text;
	int length = snprintf(digits, sizeof(digits), "%" PRIu64, count);

	for (int i = 0; i < length; i++) {
		if (i && (length - i) % 3 == 0)
			*out++ = ',';
		*out++ = digits[i];
	}
	return result;
}

static struct units_text whole(uint64_t value, const char *unit)
{
	struct units_text result;

	snprintf(result.text, sizeof(result.text), "%" PRIu64 "%s", value, unit);
	return result;
}

static struct units_text rounded(double value, const char *unit)
{
	uint64_t tenths = (uint64_t)(value * 10 + 0.5);
	struct units_text result;

	if (tenths >= 1000 || tenths % 10 == 0)
		return whole((uint64_t)(value + 0.5), unit);
	snprintf(result.text, sizeof(result.text), "%u.%u%s", (unsigned int)tenths / 10,
		 (unsigned int)tenths % 10, unit);
	return result;
}

struct units_text units_size(uint64_t bytes)
{
	static const char *const names[] = { " B", " KiB", " MiB", " GiB", " TiB", " PiB", " EiB" };
	double value = (double)bytes;
	size_t unit = 0;

	for (; value >= 1023.5 && unit + 1 < ARRAY_LENGTH(names); unit++)
		value /= 1024;
	return rounded(value, names[unit]);
}

struct units_text units_exact_size(uint64_t bytes)
{
	char unit[2] = "";

	for (const char *prefix = size_prefixes; *prefix && bytes && bytes % 1024 == 0; prefix++) {
		bytes /= 1024;
		unit[0] = *prefix;
	}
	return whole(bytes, unit);
}

static struct units_text two_parts(uint64_t count, unsigned int per_large, char large, char small)
{
	struct units_text result;
	int length = snprintf(result.text, sizeof(result.text), "%u%c",
			      (unsigned int)(count / per_large), large);

	if (count % per_large)
		snprintf(result.text + length, sizeof(result.text) - length, " %u%c",
			 (unsigned int)(count % per_large), small);
	return result;
}

struct units_text units_duration(uint64_t ns)
{
	static const char *const names[] = { " ns", " us", " ms", " s" };
	uint64_t seconds = ns / NS_PER_SECOND;
	double value = (double)ns;
	size_t unit = ns ? 0 : 3;

	if (seconds >= 86400)
		return two_parts(seconds / 3600, 24, 'd', 'h');
	if (seconds >= 3600)
		return two_parts(seconds / 60, 60, 'h', 'm');
	if (seconds >= 60)
		return two_parts(seconds, 60, 'm', 's');
	for (; value >= 999.5 && unit + 1 < ARRAY_LENGTH(names); unit++)
		value /= 1000;
	return rounded(value, names[unit]);
}

struct units_text units_exact_duration(uint64_t ns)
{
	size_t unit = 0;

	if (!ns)
		return whole(0, "s");
	while (unit + 1 < ARRAY_LENGTH(duration_units) && ns % duration_units[unit].ns)
		unit++;
	return whole(ns / duration_units[unit].ns, duration_units[unit].names[0]);
}
