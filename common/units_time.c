/* Points in time: the calendar half of units.h. */
#include <ctype.h>
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "common/clock.h"
#include "common/units.h"

#define LONGEST_TIME 80

static bool take(const char **text, const char *literal)
{
	size_t length = strlen(literal);

	if (strncmp(*text, literal, length) != 0)
		return false;
	*text += length;
	return true;
}

static bool take_digits(const char **text, int fewest, int most, int *value)
{
	int count = 0;

	for (*value = 0; count < most && isdigit((unsigned char)**text); count++)
		*value = *value * 10 + *(*text)++ - '0';
	return count >= fewest;
}

static bool take_date(const char **text, struct tm *date)
{
	const char *next = *text;
	int year, month, day;

	if (!take_digits(&next, 4, 4, &year) || !(take(&next, "-") || take(&next, "/")) ||
	    !take_digits(&next, 1, 2, &month) || !(take(&next, "-") || take(&next, "/")) ||
	    !take_digits(&next, 1, 2, &day))
		return false;

	struct tm noon = { .tm_year = year - 1900, .tm_mon = month - 1, .tm_mday = day };

	/* timegm() turns 30 February into a day in March. */
	timegm(&noon);
	if (noon.tm_mon != month - 1 || noon.tm_mday != day)
		return false;
	*date = noon;
	*text = next;
	return true;
}

static bool take_time_of_day(const char **text, struct tm *date, uint64_t *fraction_ns)
{
	if (!take_digits(text, 1, 2, &date->tm_hour) || !take(text, ":") ||
	    !take_digits(text, 2, 2, &date->tm_min))
		return false;
	if (take(text, ":")) {
		if (!take_digits(text, 2, 2, &date->tm_sec))
			return false;
		if (take(text, ".") || take(text, ",")) {
			if (!isdigit((unsigned char)**text))
				return false;
			for (uint64_t place = NS_PER_SECOND / 10; isdigit((unsigned char)**text);
			     place /= 10)
				*fraction_ns += place * (uint64_t)(*(*text)++ - '0');
		}
	}
	return date->tm_hour < 24 && date->tm_min < 60 && date->tm_sec <= 60;
}

static bool parse_zone(const char *text, int *seconds_east)
{
	bool named = take(&text, "z") || take(&text, "utc") || take(&text, "gmt");
	int sign = *text == '-' ? -1 : 1, hours, minutes = 0;

	*seconds_east = 0;
	if (named && !*text)
		return true;
	if (!(take(&text, "+") || take(&text, "-")) || !take_digits(&text, 2, 2, &hours))
		return false;
	if ((take(&text, ":") || *text) && !take_digits(&text, 2, 2, &minutes))
		return false;
	*seconds_east = sign * (hours * 3600 + minutes * 60);
	return !*text && hours < 24 && minutes < 60;
}

static bool parse_calendar(const char *text, uint64_t now_ns, uint64_t *ns)
{
	time_t seconds = (time_t)(now_ns / NS_PER_SECOND);
	uint64_t fraction_ns = 0;
	struct tm date;
	int seconds_east;
	bool dated = true;

	localtime_r(&seconds, &date);
	if (take(&text, "yesterday"))
		date.tm_mday--;
	else
		dated = take(&text, "today") || take_date(&text, &date);
	date.tm_hour = date.tm_min = date.tm_sec = 0;
	date.tm_isdst = -1;

	bool timed =
		!dated || take(&text, "t") || (take(&text, " ") && isdigit((unsigned char)*text));

	if (timed && !take_time_of_day(&text, &date, &fraction_ns))
		return false;
	take(&text, " ");
	if (!*text)
		seconds = mktime(&date);
	else if (parse_zone(text, &seconds_east))
		seconds = timegm(&date) - seconds_east;
	else
		return false;
	/* East of Greenwich, the first of January 1970 began before the epoch. */
	if (seconds < 0 && date.tm_year == 70)
		seconds = 0;
	return seconds >= 0 && !__builtin_mul_overflow(seconds, NS_PER_SECOND, ns) &&
	       !__builtin_add_overflow(*ns, fraction_ns, ns);
}

static bool parse_past(const char *duration, uint64_t now_ns, uint64_t *ns)
{
	uint64_t age;

	if (units_parse_duration(duration, &age, NULL))
		return false;
	*ns = age < now_ns ? now_ns - age : 0;
	return true;
}

static bool parse_tidy(char *text, uint64_t now_ns, uint64_t *ns)
{
	size_t length = strlen(text);
	const char *epoch = text + (*text == '@');

	if (strcmp(text, "now") == 0)
		return parse_past("0", now_ns, ns);
	if (*text == '-')
		return parse_past(text + 1, now_ns, ns);
	if (length > 3 && strcmp(text + length - 3, "ago") == 0) {
		text[length - 3] = '\0';
		return parse_past(text, now_ns, ns);
	}
	if (!epoch[strspn(epoch, "0123456789.")])
		return units_parse_duration(epoch, ns, NULL) == 0;
	return parse_calendar(text, now_ns, ns);
}

/* Lower case, with single spaces between words and none around them. */
static bool tidy(const char *text, char out[LONGEST_TIME])
{
	size_t length = 0;

	for (; *text && length + 1 < LONGEST_TIME; text++)
		if (!isspace((unsigned char)*text))
			out[length++] = (char)tolower((unsigned char)*text);
		else if (length && text[1] && !isspace((unsigned char)text[1]))
			out[length++] = ' ';
	return !*text;
}

int units_parse_time(const char *text, uint64_t now_ns, uint64_t *ns, struct error *error)
{
	char tidied[LONGEST_TIME] = "";
	uint64_t result;

	tzset();
	if (!tidy(text, tidied) || !parse_tidy(tidied, now_ns, &result))
		return error_set(
			error, -EINVAL,
			"'%s' is not a time from 1970 to 2553; write it like "
			"'2026-12-20 14:00', 2026-12-20T14:00:00Z, 1797775200 or '15m ago'",
			text);
	*ns = result;
	return 0;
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
