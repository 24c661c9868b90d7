/* Programs print the same few parts in many orders, so each part is known by its own shape. */
#include "common/calendar.h"

#include <ctype.h>
#include <stdlib.h>
#include <string.h>

#include "common/clock.h"
#include "common/macros.h"

#define HOUR 3600
#define DAY 86400
#define UNSET (-1)
#define LETTERS "abcdefghijklmnopqrstuvwxyz"

struct calendar {
	const char *next;
	struct time_reading *reading;
	struct error *cause;
	int year, month, day, weekday;
	int hour, minute, second;
	uint64_t fraction_ns;
	int days_back;
	bool is_month_first;
	bool has_offset, has_zone_name;
	int seconds_east;
};

static const char *const months[] = { "january",   "february", "march",	   "april",
				      "may",	   "june",     "july",	   "august",
				      "september", "october",  "november", "december" };
static const char *const weekdays[] = { "sunday",   "monday", "tuesday", "wednesday",
					"thursday", "friday", "saturday" };

/* Those that mean one thing. CST, IST, BST and AST do not. */
static const struct {
	const char *name;
	int minutes_east;
} zones[] = {
	{ "z", 0 },	 { "ut", 0 },	  { "utc", 0 },	   { "gmt", 0 },     { "wet", 0 },
	{ "west", 60 },	 { "cet", 60 },	  { "cest", 120 }, { "eet", 120 },   { "eest", 180 },
	{ "sast", 120 }, { "msk", 180 },  { "hkt", 480 },  { "sgt", 480 },   { "awst", 480 },
	{ "jst", 540 },	 { "kst", 540 },  { "aest", 600 }, { "aedt", 660 },  { "nzst", 720 },
	{ "nzdt", 780 }, { "edt", -240 }, { "est", -300 }, { "cdt", -300 },  { "mdt", -360 },
	{ "mst", -420 }, { "pdt", -420 }, { "pst", -480 }, { "akdt", -480 }, { "akst", -540 },
	{ "hst", -600 },
};

/* As Wireshark prints them on Windows. */
static const struct {
	const char *name;
	int minutes_east;
	bool has_summer;
} windows_zones[] = {
	{ "pacific", -480, true },
	{ "mountain", -420, true },
	{ "central", -360, true },
	{ "eastern", -300, true },
	{ "gmt", 0, true },
	{ "w. europe", 60, true },
	{ "central europe", 60, true },
	{ "central european", 60, true },
	{ "romance", 60, true },
	{ "fle", 120, true },
	{ "india", 330, false },
	{ "china", 480, false },
	{ "tokyo", 540, false },
	{ "aus eastern", 600, true },
};

/* The time zone database's other names, which count only beside an offset. */
static const char *const other_zones[] = { "acdt", "acst", "adt", "ast", "bst", "cat",
					   "chst", "cst",  "eat", "hdt", "idt", "ist",
					   "met",  "mest", "ndt", "nst", "pkt", "sst",
					   "wat",  "wib",  "wit", "wita" };

static bool take(const char **text, const char *literal)
{
	size_t length = strlen(literal);

	if (strncmp(*text, literal, length) != 0)
		return false;
	*text += length;
	return true;
}

static size_t count_digits(const char *text)
{
	return strspn(text, "0123456789");
}

static bool take_digits(const char **text, int fewest, int most, int *value)
{
	int count = 0;

	for (*value = 0; count < most && isdigit((unsigned char)**text); count++)
		*value = *value * 10 + *(*text)++ - '0';
	return count >= fewest;
}

static bool set_once(int *part, int value)
{
	bool is_new = *part == UNSET;

	*part = value;
	return is_new;
}

static bool set_date(struct calendar *calendar, int year, int month, int day)
{
	return set_once(&calendar->year, year) && set_once(&calendar->month, month) &&
	       set_once(&calendar->day, day);
}

static int full_year(int year)
{
	return year >= 100 ? year : year + (year < 70 ? 2000 : 1900);
}

/* The separator is a colon, a dash in the names of Zeek's files, or nothing. */
static bool take_time_of_day(struct calendar *calendar, const char *separator)
{
	const char **text = &calendar->next;

	if (calendar->hour != UNSET || !take_digits(text, 1, 2, &calendar->hour) ||
	    !take(text, separator) || !take_digits(text, 2, 2, &calendar->minute))
		return false;
	if (*separator ? !take(text, separator) : !count_digits(*text))
		return true;
	if (!take_digits(text, 2, 2, &calendar->second))
		return false;
	if ((**text == '.' || **text == ',') && count_digits(*text + 1)) {
		++*text;
		for (uint64_t place = NS_PER_SECOND / 10; count_digits(*text); place /= 10)
			calendar->fraction_ns += place * (uint64_t)(*(*text)++ - '0');
	}
	return !count_digits(*text);
}

/* A time that is joined to the date before it. */
static bool take_joined_time(struct calendar *calendar)
{
	const char *text = calendar->next;

	if (!*text || !strchr("t-_:", *text) || !count_digits(text + 1))
		return !count_digits(text);

	char after = text[1 + count_digits(text + 1)];

	/* After a dash, figures alone may be a zone. */
	if (*text == '-' && after != ':' && after != '-' && count_digits(text + 1) != 6)
		return true;
	calendar->next++;
	if (count_digits(text + 1) > 2)
		return take_time_of_day(calendar, "");
	return take_time_of_day(calendar, after == '-' ? "-" : ":");
}

/* XML Schema gives a date a zone in this way, and release 1.0.0 read it so. */
static bool is_zone_of_date(struct calendar *calendar)
{
	const char *text = calendar->next;

	if (*text != '-' || count_digits(text + 1) != 2 || text[3] != ':' ||
	    count_digits(text + 4) != 2 || text[6])
		return false;
	error_set(&calendar->reading->remark, 0,
		  "'%s' after a date is taken as its zone; put a space before a time of day", text);
	return true;
}

static bool take_iso_date(struct calendar *calendar, const char *separators)
{
	const char **text = &calendar->next;
	int least = *separators ? 1 : 2, year, parts[2];

	take_digits(text, 4, 4, &year);
	for (int i = 0; i < 2; i++) {
		if (*separators) {
			if (!**text)
				return false;
			if (!strchr(separators, *(*text)++))
				return false;
		}
		if (!take_digits(text, least, 2, &parts[i]))
			return false;
	}
	if (!set_date(calendar, year, parts[0], parts[1]))
		return false;
	if (!*separators && count_digits(*text))
		return take_time_of_day(calendar, "");
	return is_zone_of_date(calendar) || take_joined_time(calendar);
}

/* 02/01/2026, 02.01.2026, and Snort's and Suricata's 01/02-10:00:00 and 01/02/2026-10:00:00. */
static bool take_date_with_year_last(struct calendar *calendar, char separator)
{
	const char **text = &calendar->next;
	int first, second, year = UNSET;
	size_t year_digits = 0;

	take_digits(text, 1, 2, &first);
	++*text;
	if (!take_digits(text, 1, 2, &second))
		return false;
	if (**text == separator) {
		year_digits = count_digits(++*text);
		if (year_digits != 2 && year_digits != 4)
			return false;
		take_digits(text, 2, 4, &year);
		year = full_year(year);
	}

	bool is_alert = separator == '/' && **text == '-';
	bool day_first = separator == '.' || (first > 12 && !is_alert);

	if (!is_alert && !year_digits)
		return false;
	if (!is_alert && (year_digits == 2 || (!day_first && second <= 12 && first != second)))
		return error_set(
			calendar->cause, false,
			"is ambiguous, as countries order day, month and year differently");
	return set_date(calendar, year, day_first ? second : first, day_first ? first : second) &&
	       take_joined_time(calendar);
}

static bool take_figures(struct calendar *calendar)
{
	const char **text = &calendar->next;
	size_t digits = count_digits(*text);
	char after = (*text)[digits];
	bool goes_on = after && strchr("-/.", after) && count_digits(*text + digits + 1);
	int number;

	if (digits == 8 || digits == 12 || digits == 14)
		return take_iso_date(calendar, "");
	if (digits == 4 && goes_on && calendar->month == UNSET)
		return take_iso_date(calendar, "-/.");
	if (digits <= 2 && after == ':')
		return take_time_of_day(calendar, ":");
	if (digits <= 2 && goes_on && calendar->month == UNSET)
		return take_date_with_year_last(calendar, after);
	if (digits == 3 || digits > 4)
		return false;
	take_digits(text, 1, 4, &number);
	if (digits == 4)
		return set_once(&calendar->year, number) && take_joined_time(calendar);
	(void)(take(text, "st") || take(text, "nd") || take(text, "rd") || take(text, "th"));
	if (calendar->day == UNSET) {
		calendar->is_month_first = calendar->month != UNSET;
		return set_once(&calendar->day, number);
	}
	/* In "Dec 20 15", it is an hour sooner than a year. */
	return digits == 2 && !calendar->is_month_first &&
	       set_once(&calendar->year, full_year(number));
}

static bool take_offset(struct calendar *calendar, int fewest_digits)
{
	const char **text = &calendar->next;
	int sign = *(*text)++ == '-' ? -1 : 1, hours, minutes = 0;

	if (!take_digits(text, fewest_digits, 2, &hours) ||
	    ((take(text, ":") || count_digits(*text)) && !take_digits(text, 2, 2, &minutes)))
		return false;
	calendar->has_offset = true;
	calendar->seconds_east = sign * (hours * HOUR + minutes * 60);
	return hours < 24 && minutes < 60 && !count_digits(*text);
}

/* Whether this machine's zone goes by the name in winter or in summer. */
static bool is_own_zone(struct calendar *calendar, const char *word, size_t length)
{
	for (int season = 0; season < 4 && !calendar->reading->in_utc; season++) {
		time_t then = (time_t)(calendar->reading->now_ns / NS_PER_SECOND) +
			      (time_t)season * 91 * DAY;
		struct tm date;

		if (localtime_r(&then, &date) && strlen(date.tm_zone) == length &&
		    !strncasecmp(date.tm_zone, word, length)) {
			calendar->seconds_east = (int)date.tm_gmtoff;
			return true;
		}
	}
	return false;
}

static bool is_word(const char *word, size_t length, const char *name)
{
	return strlen(name) == length && !strncmp(word, name, length);
}

/* Any other word may be a test that lacks its "and", and must not be passed over. */
static bool is_zone_name(const char *word, size_t length)
{
	for (size_t i = 0; i < ARRAY_LENGTH(zones); i++)
		if (is_word(word, length, zones[i].name))
			return true;
	for (size_t i = 0; i < ARRAY_LENGTH(other_zones); i++)
		if (is_word(word, length, other_zones[i]))
			return true;
	return false;
}

static bool fail_after_zone(struct calendar *calendar)
{
	return error_set(calendar->cause, false,
			 "goes on after its zone, as if 'and' were missing");
}

/* Mail and browsers repeat the zone in parentheses. */
static bool take_zone_comment(struct calendar *calendar)
{
	const char *name = calendar->next + 1, *end = strchr(name, ')');
	bool is_spelled_out = end - name > 5 && !strncmp(end - 5, " time", 5);
	bool is_offset = name + strspn(name, "+-:0123456789") == end;

	calendar->next = end + 1;
	return is_spelled_out || is_offset || is_zone_name(name, strspn(name, LETTERS)) ||
	       fail_after_zone(calendar);
}

static bool take_windows_zone(struct calendar *calendar, const char *word)
{
	for (size_t i = 0; i < ARRAY_LENGTH(windows_zones); i++) {
		const char *text = word;

		if (!take(&text, windows_zones[i].name))
			continue;

		bool is_summer = windows_zones[i].has_summer &&
				 (take(&text, " daylight time") || take(&text, " summer time"));

		if (is_summer || take(&text, " standard time")) {
			calendar->next = text;
			calendar->seconds_east =
				windows_zones[i].minutes_east * 60 + is_summer * HOUR;
			return true;
		}
	}
	return false;
}

static bool take_zone(struct calendar *calendar, const char *word, size_t length)
{
	if (calendar->has_zone_name)
		return fail_after_zone(calendar);
	calendar->has_zone_name = true;
	/* As in "+0100 CET", where the figures say it all. */
	if (calendar->has_offset)
		return is_zone_name(word, length) || fail_after_zone(calendar);
	calendar->has_offset = true;
	if (take_windows_zone(calendar, word) ||
	    (!strncmp(word, "coordinated", length) && take(&calendar->next, " universal time")))
		return true;
	if (is_own_zone(calendar, word, length) && calendar->seconds_east)
		return true;
	for (size_t i = 0; i < ARRAY_LENGTH(zones); i++) {
		if (!is_word(word, length, zones[i].name))
			continue;
		calendar->seconds_east = zones[i].minutes_east * 60;

		const char *sign = word + length + (word[length] == ' ');

		if (calendar->seconds_east || (*sign != '+' && *sign != '-'))
			return true;
		calendar->next = sign;
		return take_offset(calendar, 1);
	}
	if (calendar->hour != UNSET)
		error_set(calendar->cause, 0,
			  "has a zone, '%.*s', that is unknown or means several; give its offset",
			  (int)length, word);
	return false;
}

static int find_name(const char *word, size_t length, const char *const *names, int count)
{
	for (int i = 0; i < count && length >= 3; i++)
		if (!strncmp(word, names[i], length))
			return i;
	return UNSET;
}

static bool take_word(struct calendar *calendar)
{
	const char *word = calendar->next;
	size_t length = strspn(word, LETTERS);
	int month = find_name(word, length, months, ARRAY_LENGTH(months));
	int weekday = find_name(word, length, weekdays, ARRAY_LENGTH(weekdays));

	calendar->next += length;
	if (month != UNSET) {
		(void)(take(&calendar->next, "-") || take(&calendar->next, "/") ||
		       take(&calendar->next, "."));
		return set_once(&calendar->month, month + 1);
	}
	if (weekday != UNSET)
		return set_once(&calendar->weekday, weekday);
	if (is_word(word, length, "am") || is_word(word, length, "pm")) {
		if (calendar->hour < 1 || calendar->hour > 12)
			return false;
		calendar->hour = calendar->hour % 12 + (*word == 'p' ? 12 : 0);
		return true;
	}
	return is_word(word, length, "at") || take_zone(calendar, word, length);
}

static bool take_part(struct calendar *calendar)
{
	const char *text = calendar->next;

	if (isdigit((unsigned char)*text))
		return take_figures(calendar);
	if (take(&calendar->next, "today") || take(&calendar->next, "yesterday"))
		return set_once(&calendar->days_back, *text == 'y') &&
		       (*calendar->next != 't' || take_joined_time(calendar));
	if (islower((unsigned char)*text))
		return take_word(calendar);
	if ((*text == '+' || *text == '-') && count_digits(text + 1))
		return !calendar->has_offset && take_offset(calendar, 2);
	if (*text == '(' && calendar->has_offset && strchr(text, ')'))
		return take_zone_comment(calendar);
	calendar->next++;
	return strchr(" ,@()", *text) ||
	       (strchr("-/", *text) && calendar->day != UNSET && calendar->month == UNSET);
}

/* What the clocks that the text goes by show now. */
static struct tm today(const struct calendar *calendar, time_t ahead)
{
	time_t now = (time_t)(calendar->reading->now_ns / NS_PER_SECOND) + ahead;
	struct tm date;

	if (calendar->reading->in_utc)
		gmtime_r(&now, &date);
	else
		localtime_r(&now, &date);
	return date;
}

static bool settle_date(struct calendar *calendar, struct tm *date)
{
	if (calendar->year == UNSET && calendar->month == UNSET && calendar->day == UNSET) {
		*date = today(calendar, 0);
		date->tm_mday -= MAX(calendar->days_back, 0);
		return calendar->weekday == UNSET &&
		       (calendar->hour != UNSET || calendar->days_back != UNSET);
	}
	if (calendar->month == UNSET || calendar->day == UNSET || calendar->days_back != UNSET)
		return false;
	/* A log without years is about the past, though its clock may be a day ahead. */
	if (calendar->year == UNSET) {
		struct tm latest = today(calendar, DAY);

		calendar->year = latest.tm_year + 1900 -
				 (calendar->month * 32 + calendar->day >
				  (latest.tm_mon + 1) * 32 + latest.tm_mday);
	}
	*date = (struct tm){ .tm_year = calendar->year - 1900,
			     .tm_mon = calendar->month - 1,
			     .tm_mday = calendar->day };
	/* timegm() turns 30 February into a day in March. */
	timegm(date);
	if (date->tm_mon != calendar->month - 1 || date->tm_mday != calendar->day)
		return error_set(calendar->cause, false, "is a day that no calendar has");
	if (calendar->weekday != UNSET && calendar->weekday != date->tm_wday)
		return error_set(calendar->cause, false, "names a weekday that it is not, in %d",
				 calendar->year);
	return true;
}

/* Where the clocks change, an hour comes twice or not at all. */
static time_t from_local_time(const struct tm *date, bool *is_doubtful)
{
	struct tm copy = *date, then;
	time_t shown = timegm(&copy);
	time_t seconds;

	copy = *date;
	copy.tm_isdst = -1;
	seconds = mktime(&copy);
	*is_doubtful = seconds + copy.tm_gmtoff != shown;
	for (int side = -1; side <= 1; side += 2) {
		time_t other = seconds + (time_t)side * DAY;

		localtime_r(&other, &then);
		other = shown - then.tm_gmtoff;
		localtime_r(&other, &then);
		*is_doubtful |= other != seconds && other + then.tm_gmtoff == shown;
	}
	return seconds;
}

bool calendar_parse(const char *text, struct time_reading *reading, uint64_t *ns,
		    struct error *cause)
{
	struct calendar calendar = { .next = text,
				     .reading = reading,
				     .cause = cause,
				     .year = UNSET,
				     .month = UNSET,
				     .day = UNSET,
				     .weekday = UNSET,
				     .hour = UNSET,
				     .days_back = UNSET };
	bool is_doubtful = false;
	struct tm date;
	time_t seconds;

	while (*calendar.next)
		if (!take_part(&calendar))
			return false;
	if (!settle_date(&calendar, &date) || calendar.hour > 23 || calendar.minute > 59 ||
	    calendar.second > 60)
		return false;
	date.tm_hour = MAX(calendar.hour, 0);
	date.tm_min = calendar.minute;
	date.tm_sec = calendar.second;
	if (calendar.has_offset || reading->in_utc)
		seconds = timegm(&date) - calendar.seconds_east;
	else
		seconds = from_local_time(&date, &is_doubtful);
	/* East of Greenwich, the first of January 1970 began before the epoch. */
	if (seconds < 0 && date.tm_year == 70)
		seconds = 0;
	if (seconds < 0 || __builtin_mul_overflow(seconds, NS_PER_SECOND, ns) ||
	    __builtin_add_overflow(*ns, calendar.fraction_ns, ns))
		return false;
	if (is_doubtful)
		error_set(&reading->remark, 0,
			  "'%s' is when the clocks change, and is taken as %s; add its offset",
			  text, units_time(*ns).text);
	return true;
}
