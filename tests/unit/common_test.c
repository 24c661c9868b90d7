#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

#include "common/clock.h"
#include "common/config_file.h"
#include "common/cursor.h"
#include "common/macros.h"
#include "common/huge_pages.h"
#include "common/metrics.h"
#include "common/units.h"
#include "tests/support/random.h"
#include "tests/support/unit.h"

#define SECONDS(count) (NS_PER_SECOND * (count))
/* 2026-12-20T14:00:00Z */
#define NOW SECONDS(1797775200)

struct spelling {
	const char *text;
	uint64_t value;
};

START_TEST(sizes_are_read_as_typed)
{
	static const struct spelling good[] = {
		{ "0", 0 },
		{ "4096", 4096 },
		{ "512 bytes", 512 },
		{ "10G", 10ULL << 30 },
		{ "10GiB", 10ULL << 30 },
		{ "10gb", 10ULL << 30 },
		{ " 1.5 t\r\n", 3ULL << 39 },
		{ ".5k", 512 },
		{ "15E", 15ULL << 60 },
	};
	static const char *const bad[] = {
		"",
		"G",
		"-1",
		"1.5",
		"10GG",
		"10 G B x",
		"16E",
		"1e3",
		"0x10",
		"1,5G",
		"18446744073709551616",
	};
	struct error error;
	uint64_t bytes;

	for (size_t i = 0; i < ARRAY_LENGTH(good); i++) {
		ck_assert_msg(units_parse_size(good[i].text, &bytes, NULL) == 0, "%s",
			      good[i].text);
		ck_assert_uint_eq(bytes, good[i].value);
	}
	for (size_t i = 0; i < ARRAY_LENGTH(bad); i++) {
		bytes = 7;
		ck_assert_msg(units_parse_size(bad[i], &bytes, &error) == -EINVAL, "%s", bad[i]);
		ck_assert_ptr_nonnull(strstr(error.message, bad[i]));
		ck_assert_uint_eq(bytes, 7);
	}
}
END_TEST

START_TEST(durations_are_read_as_typed)
{
	static const struct spelling good[] = {
		{ "90", SECONDS(90) },
		{ "250ms", 250 * NS_PER_MS },
		{ "1.5H", SECONDS(5400) },
		{ "1h30m", SECONDS(5400) },
		{ "2 days 1 s", SECONDS(172801) },
		{ "0.000000001", 1 },
	};
	static const char *const bad[] = { "", "h", "1h30", "-5s", "1 month", "600000d" };
	uint64_t ns;

	for (size_t i = 0; i < ARRAY_LENGTH(good); i++) {
		ck_assert_msg(units_parse_duration(good[i].text, &ns, NULL) == 0, "%s",
			      good[i].text);
		ck_assert_uint_eq(ns, good[i].value);
	}
	for (size_t i = 0; i < ARRAY_LENGTH(bad); i++)
		ck_assert_msg(units_parse_duration(bad[i], &ns, NULL) == -EINVAL, "%s", bad[i]);
}
END_TEST

START_TEST(times_are_read_as_typed)
{
	static const struct spelling good[] = {
		{ "2026-12-20T14:00:00Z", NOW },
		{ "2026-12-20t14:00:00.123456789z", NOW + 123456789 },
		{ "2026-12-20T19:30:00+05:30", NOW },
		{ "2026-12-20 09:00:00 -0500", NOW },
		{ "2026-12-20 14:00 UTC", NOW },
		{ " 2026-12-20  15:00 ", NOW },
		{ "2026-07-01 02:00", SECONDS(1782864000) },
		{ "2026-12-20", NOW - SECONDS(15 * 3600) },
		{ "15:00", NOW },
		{ "yesterday 15:00", NOW - SECONDS(86400) },
		{ "1797775200.000000001", NOW + 1 },
		{ "@1797775200", NOW },
		{ "15m ago", NOW - SECONDS(900) },
		{ "-1h", NOW - SECONDS(3600) },
		{ "Now", NOW },
		{ "1970-01-01", 0 },
		{ "1797775200123", NOW + 123 * NS_PER_MS },
		{ "1797775200123456", NOW + 123456 * NS_PER_US },
		{ "1797775200123456789", NOW + 123456789 },
		{ "1797775200123 ms", NOW + 123 * NS_PER_MS },
		{ "@5ms", 5 * NS_PER_MS },
		{ "20261220150000", NOW },
		{ "20261220T140000Z", NOW },
		{ "Dec 20, 2026 15:00:00.123456789 CET", NOW + 123456789 },
		{ "Dec 20, 2026 09:00:00.000000000 EST", NOW },
		{ "Dec 20 15:00:00", NOW },
		{ "Dec 31 15:00:00", NOW - SECONDS(354 * 86400) },
		{ "[20/Dec/2026:09:00:00 -0500]", NOW },
		{ "[Sun Dec 20 15:00:00.000001 2026]", NOW + NS_PER_US },
		{ "Date: Sun, 20 Dec 2026 06:00:00 -0800 (PST)", NOW },
		{ "Sun Dec 20 02:00:00 PM UTC 2026", NOW },
		{ "Sunday, December 20th, 2026 at 3:00\u202fPM", NOW },
		{ "Sun Dec 20 2026 16:00:00 GMT+0200 (Eastern European Standard Time)", NOW },
		{ "Sun 2026-12-20 14:00:00 +0000 UTC", NOW },
		{ "Dec 20, 2026 @ 15:00:00.000", NOW },
		{ "20-Dec-2026 15:00:00.000", NOW },
		{ "2026-12-20-15-00-00", NOW },
		{ "2026/12/20 15:00:00,000", NOW },
		{ "12/01/2026-15:00:00.000000", NOW - SECONDS(19 * 86400) },
		{ "12/20-15:00:00.000000", NOW },
		{ "Dec 20, 2026 15:00:00.000000000 W. Europe Standard Time", NOW },
		{ "Dec 20, 2026 07:00:00.000000000 Pacific Daylight Time", NOW },
		{ "Dec 20, 2026 14:00:00.000000000 Coordinated Universal Time", NOW },
		{ "2026-12-20 19:30:00 +0530 IST", NOW },
		{ "2026-12-20 16:00 UTC +2", NOW },
		{ "todayT14:00Z", NOW },
		{ "2026-12-20-14:00", NOW },
		{ "20/12/2026 15:00", NOW },
		{ "12/20/2026 3:00:00 PM", NOW },
		{ "01.12.2026 15:00", NOW - SECONDS(19 * 86400) },
		{ "\u201c2026\u201112\u201120\u00a015:00\u200b\u201d", NOW },
	};
	static const char *const bad[] = {
		"",
		"ago",
		"15m",
		"2026-02-30",
		"2026-13-01",
		"2026-12-20 24:00",
		"2026-12-20 14",
		"2026-12-20T14:00:00+25:00",
		"1969-06-01",
		"9999-01-01",
		"Dec 2026",
		"Sunday",
		"UTC",
		"14:00 15:00",
		"13:00 PM",
		"99999999999999999999",
	};
	uint64_t ns;

	setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3", 1);
	for (size_t i = 0; i < ARRAY_LENGTH(good); i++) {
		ck_assert_msg(units_parse_time(good[i].text, NOW, &ns, NULL) == 0, "%s",
			      good[i].text);
		ck_assert_msg(ns == good[i].value, "%s is %s", good[i].text, units_time(ns).text);
	}
	for (size_t i = 0; i < ARRAY_LENGTH(bad); i++)
		ck_assert_msg(units_parse_time(bad[i], NOW, &ns, NULL) == -EINVAL, "%s", bad[i]);
}
END_TEST

START_TEST(doubtful_times_are_explained)
{
	static const struct {
		const char *text, *words;
		int result;
	} cases[] = {
		{ "20260102", "seconds since 1970, which is 1970-08-23", 0 },
		{ "2026010210", "seconds since 1970, which is 2034", 0 },
		{ "2027", "1970-01-01", 0 },
		{ "10.30", "1970-01-01", 0 },
		{ "2026-10-25 02:30", "the clocks change", 0 },
		{ "2026-03-29 02:30", "the clocks change", 0 },
		{ "01/02/2026 10:00", "day, month and year", -EINVAL },
		{ "Dec 20, 2026 15:00:00 IST", "'ist'", -EINVAL },
		{ "Mon, 20 Dec 2026 15:00", "weekday", -EINVAL },
		{ "15m", "'ago'", -EINVAL },
		{ "2026-12-20-05:00", "taken as its zone", 0 },
		{ "2026-12-20 15:00 UTC EST", "after its zone", -EINVAL },
		{ "Dec 20 15", "not a time", -EINVAL },
	};
	static const char *const plain[] = { "0", "@2027", "1797775200", "2026-10-25 03:30" };
	struct time_reading reading = { .now_ns = NOW };
	uint64_t ns;

	setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3", 1);
	for (size_t i = 0; i < ARRAY_LENGTH(plain); i++)
		ck_assert(!units_read_time(plain[i], &reading, &ns, NULL) &&
			  !*reading.remark.message);
	for (size_t i = 0; i < ARRAY_LENGTH(cases); i++) {
		*reading.remark.message = '\0';
		ck_assert_int_eq(units_read_time(cases[i].text, &reading, &ns, &reading.remark),
				 cases[i].result);
		ck_assert_msg(strstr(reading.remark.message, cases[i].words), "%s: %s",
			      cases[i].text, reading.remark.message);
	}
	reading.in_utc = true;
	ck_assert(!units_read_time("14:00", &reading, &ns, NULL) && ns == NOW);
}
END_TEST

START_TEST(exact_text_reads_back)
{
	uint64_t random = 1, back;

	for (int i = 0; i < 500; i++) {
		uint64_t value = random_next(&random) >> random_below(&random, 64);

		value <<= random_below(&random, 40);
		ck_assert(!units_parse_size(units_exact_size(value).text, &back, NULL) &&
			  back == value);
		value -= value % (i % 2 ? NS_PER_MS : 1);
		ck_assert(!units_parse_duration(units_exact_duration(value).text, &back, NULL) &&
			  back == value);
		ck_assert(!units_parse_time(units_time(value).text, 0, &back, NULL) &&
			  back == value);
	}
}
END_TEST

START_TEST(figures_print_for_people)
{
	ck_assert_str_eq(units_count(1234567).text, "1,234,567");
	ck_assert_str_eq(units_size(1023).text, "1023 B");
	ck_assert_str_eq(units_size(3ULL << 29).text, "1.5 GiB");
	ck_assert_str_eq(units_size((1 << 20) - 1).text, "1 MiB");
	ck_assert_str_eq(units_duration(1500 * NS_PER_US).text, "1.5 ms");
	ck_assert_str_eq(units_duration(SECONDS(7500)).text, "2h 5m");
	ck_assert_str_eq(units_time(NOW).text, "2026-12-20T14:00:00Z");
	ck_assert_str_eq(units_time(NOW + 5 * NS_PER_MS).text, "2026-12-20T14:00:00.005Z");
}
END_TEST

START_TEST(cursor_stops_at_the_end)
{
	struct cursor cursor = cursor_over("\1\2\3\4\5", 5);

	ck_assert_uint_eq(cursor_le16(&cursor), 0x201);
	ck_assert_uint_eq(cursor_be16(&cursor), 0x304);
	ck_assert(!cursor.overrun);
	ck_assert_uint_eq(cursor_le16(&cursor), 0);
	ck_assert_uint_eq(cursor_u8(&cursor), 0);
	ck_assert(cursor.overrun);
}
END_TEST

START_TEST(metrics_are_escaped_and_cumulative)
{
	char text[512];
	FILE *out = fmemopen(text, sizeof(text), "w");

	metrics_integer(out, "a", METRICS_LABELS("path", "x\"\\\n\xff\xc3\xa9"), UINT64_MAX);
	metrics_histogram(out, "h", NULL, (double[]){ 0.5 }, (uint64_t[]){ 2, 3 }, 2, 9.25);
	fclose(out);
	ck_assert_str_eq(
		text, "a{path=\"x\\\"\\\\\\n?\xc3\xa9\"} 18446744073709551615\n"
		      "h_bucket{le=\"0.5\"} 2\nh_bucket{le=\"+Inf\"} 5\nh_sum 9.25\nh_count 5\n");
}
END_TEST

static int note_entry(void *context, const struct config_entry *entry, struct error *error)
{
	if (strcmp(entry->key, "odd") == 0)
		return -ENOENT;
	if (strcmp(entry->value, "bad") == 0)
		return error_set(error, -EINVAL, "no good");
	fprintf(context, "%u %s/%s/%s=%s|", entry->line, entry->section, entry->name, entry->key,
		entry->value);
	return 0;
}

static void expect_config(const char *text, const char *expected)
{
	char seen[1024] = "";
	FILE *out = fmemopen(seen, sizeof(seen), "w");
	struct error error;
	int result = config_file_parse("f", text, strlen(text), note_entry, out, &error);

	fclose(out);
	ck_assert_str_eq(result ? error.message : seen, expected);
}

START_TEST(configuration_is_read_as_editors_leave_it)
{
	char text[700], expected[700];

	expect_config(
		"\xef\xbb\xbfTop=1\r\n\r\n [ Stream  Web ] # x\r\n\tRing-Size = 1 G ; y\r\n  b=\r",
		"1 //top=1|4 stream/Web/ring_size=1 G|5 stream/Web/b=|");
	expect_config("a = \"x # y\" # z\nb = nats://u:p#;=@h\nc = 'a' or 'b'",
		      "1 //a=x # y|2 //b=nats://u:p#;=@h|3 //c='a' or 'b'|");
	snprintf(text, sizeof(text), "[s %080d]\nlong = %0500d\n", 1, 2);
	snprintf(expected, sizeof(expected), "2 s/%080d/long=%0500d|", 1, 2);
	expect_config(text, expected);
}
END_TEST

START_TEST(configuration_faults_name_their_line)
{
	struct error error;

	expect_config("# c\n[a]\nOdd = 1\nb = bad\n", "f:3: unknown key 'Odd' in [a]");
	expect_config("a = 1\r\nb = bad\r\n\r\n", "f:2: b: no good");
	expect_config("a = 1\n[open\n", "f:2: expected 'key = value' or '[section]'");
	expect_config("just words\n", "f:1: expected 'key = value' or '[section]'");
	ck_assert_int_eq(config_file_parse("f", "a\0=\0", 4, note_entry, NULL, &error), -EINVAL);
	ck_assert_int_eq(config_file_read("absent.conf", note_entry, NULL, &error), -ENOENT);
	ck_assert_int_eq(config_file_read(".", note_entry, NULL, &error), -EISDIR);
}
END_TEST

START_TEST(huge_pages_are_zeroed_and_aligned)
{
	static const struct {
		size_t size, alignment;
	} cases[] = {
		{ 100, 64 },
		{ 8192, 4096 },
		{ HUGE_PAGE_BYTES / 2, HUGE_PAGE_BYTES },
		{ HUGE_PAGE_BYTES + 1, HUGE_PAGE_BYTES },
	};

	for (size_t i = 0; i < 2 * ARRAY_LENGTH(cases); i++) {
		size_t size = cases[i / 2].size;
		uint8_t *memory = huge_pages_alloc(size);

		ck_assert_ptr_nonnull(memory);
		ck_assert_uint_eq((uintptr_t)memory % cases[i / 2].alignment, 0);
		ck_assert(!memory[0] && !memcmp(memory, memory + 1, size - 1));
		memset(memory, 0xff, size);
		huge_pages_free(memory, size);
	}
	ck_assert_ptr_null(huge_pages_alloc(SIZE_MAX));
	huge_pages_free(NULL, HUGE_PAGE_BYTES);
}
END_TEST

Suite *unit_suite(void)
{
	Suite *suite = suite_create("common");
	TCase *tests = tcase_create("common");

	tcase_add_test(tests, sizes_are_read_as_typed);
	tcase_add_test(tests, durations_are_read_as_typed);
	tcase_add_test(tests, times_are_read_as_typed);
	tcase_add_test(tests, doubtful_times_are_explained);
	tcase_add_test(tests, exact_text_reads_back);
	tcase_add_test(tests, figures_print_for_people);
	tcase_add_test(tests, cursor_stops_at_the_end);
	tcase_add_test(tests, metrics_are_escaped_and_cumulative);
	tcase_add_test(tests, configuration_is_read_as_editors_leave_it);
	tcase_add_test(tests, configuration_faults_name_their_line);
	tcase_add_test(tests, huge_pages_are_zeroed_and_aligned);
	suite_add_tcase(suite, tests);
	return suite;
}
