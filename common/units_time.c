/* Points in time: the calendar half of units.h. */
#include <ctype.h>
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "common/calendar.h"
#include "common/clock.h"
#include "common/pasted.h"

#define LONGEST_TIME 160
#define DIGITS "0123456789"
/* In September 2001. A bare number that means an earlier time is more likely something else. */
#define FIRST_LIKELY_NS (1000000000 * NS_PER_SECOND)

static bool parse_past(const char *duration, uint64_t now_ns, uint64_t *ns)
{
	uint64_t age;

	if (units_parse_duration(duration, &age, NULL))
		return false;
	*ns = age < now_ns ? now_ns - age : 0;
	return true;
}

static bool is_compact_date(const char *digits, size_t length)
{
	struct time_reading reading = { .in_utc = true };
	char text[sizeof("20261220140000")] = "00000000000000";
	uint64_t ns;

	if (length < 8 || length >= sizeof(text) || length % 2 || digits[length])
		return false;
	memcpy(text, digits, length);
	/* Up to 2100. */
	return calendar_parse(text, &reading, &ns, NULL) && ns < 4102444800 * NS_PER_SECOND;
}

/* Each unit takes over where the one before would pass the year 5000. */
static bool parse_epoch(const char *number, bool is_bare, struct time_reading *reading,
			uint64_t *ns)
{
	static const char *const units[] = { "seconds", "milliseconds", "microseconds",
					     "nanoseconds" };
	size_t digits = strspn(number, DIGITS);
	size_t size = digits - strspn(number, "0");
	const char *unit = units[size < 12 ? 0 : size < 15 ? 1 : size < 18 ? 2 : 3];
	bool like_date = is_bare && is_compact_date(number, digits);
	char duration[LONGEST_TIME + 16];

	if (like_date && digits >= 12)
		return calendar_parse(number, reading, ns, NULL);
	snprintf(duration, sizeof(duration), "%s %s", number, unit);
	if (units_parse_duration(duration, ns, NULL))
		return false;
	if (like_date || (is_bare && *ns && *ns < FIRST_LIKELY_NS))
		error_set(
			&reading->remark, 0,
			"'%s' is taken as %s since 1970, which is %s; write a date like 2026-12-20 and a time like 14:00, or confirm it with @%s",
			number, unit, units_time(*ns).text, number);
	return true;
}

static bool parse_tidy(char *text, struct time_reading *reading, uint64_t *ns, struct error *cause)
{
	size_t length = strlen(text);
	const char *number = text + (*text == '@');

	if (strcmp(text, "now") == 0)
		return parse_past("0", reading->now_ns, ns);
	if (*text == '-')
		return parse_past(text + 1, reading->now_ns, ns);
	if (length > 3 && strcmp(text + length - 3, "ago") == 0) {
		text[length - 3] = '\0';
		return parse_past(text, reading->now_ns, ns);
	}
	if (!number[strspn(number, DIGITS ".")] && strchr(number, '.') == strrchr(number, '.'))
		return parse_epoch(number, number == text, reading, ns);
	if (units_parse_duration(number, ns, NULL))
		return calendar_parse(text, reading, ns, cause);
	if (number != text || *ns >= FIRST_LIKELY_NS)
		return true;
	return error_set(cause, false, "is a length of time, which needs 'ago' after it");
}

/* Lower case, with single spaces between words, and without what encloses it in a log. */
static bool tidy(const char *text, char out[LONGEST_TIME])
{
	char plain[LONGEST_TIME];
	size_t length = 0;

	if (strlen(text) >= LONGEST_TIME)
		return false;
	pasted_to_plain(text, plain, NULL);
	text = plain + strspn(plain, " \t\r\n\"'`[");
	if (!strncasecmp(text, "date:", strlen("date:")))
		text += strlen("date:");
	for (; *text; text++)
		if (!isspace((unsigned char)*text))
			out[length++] = (char)tolower((unsigned char)*text);
		else if (length && out[length - 1] != ' ')
			out[length++] = ' ';
	while (length && strchr(" \"'`],", out[length - 1]))
		length--;
	out[length] = '\0';
	return true;
}

int units_read_time(const char *text, struct time_reading *reading, uint64_t *ns,
		    struct error *error)
{
	struct error cause = { "is not a time from 1970 to 2553" };
	char tidied[LONGEST_TIME] = "";
	uint64_t result;

	tzset();
	if (!tidy(text, tidied) || !parse_tidy(tidied, reading, &result, &cause))
		return error_set(
			error, -EINVAL,
			"'%s' %s; write it like '2026-12-20 14:00', 2026-12-20T14:00:00+01:00, 1797775200 or '15m ago'",
			text, cause.message);
	*ns = result;
	return 0;
}

int units_parse_time(const char *text, uint64_t now_ns, uint64_t *ns, struct error *error)
{
	return units_read_time(text, &(struct time_reading){ .now_ns = now_ns }, ns, error);
}

struct units_text units_time(uint64_t ns)
{
	time_t seconds = (time_t)(ns / NS_PER_SECOND);
	unsigned int fraction = ns % NS_PER_SECOND;
	struct units_text result;
	struct tm date;
	size_t length = strftime(result.text, sizeof(result.text), "%Y-%m-%dT%H:%M:%S",
				 gmtime_r(&seconds, &date));
	int digits = 9;

	for (; digits && fraction % 1000 == 0; digits -= 3)
		fraction /= 1000;
	/* A precision of zero prints no digit for zero. */
	snprintf(result.text + length, sizeof(result.text) - length, "%s%.*uZ", digits ? "." : "",
		 digits, fraction);
	return result;
}

struct units_text units_local_time(uint64_t ns)
{
	time_t seconds = (time_t)(ns / NS_PER_SECOND);
	struct units_text result;
	struct tm date;

	tzset();
	strftime(result.text, sizeof(result.text), "%Y-%m-%d %H:%M:%S",
		 localtime_r(&seconds, &date));
	return result;
}
