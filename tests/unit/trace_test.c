#include <errno.h>
#include <stdio.h>
#include <sys/mman.h>
#include <unistd.h>
#include <zlib.h>
#include <zstd.h>

#include "common/bytes.h"
#include "common/trace/trace.h"
#include "tests/support/unit.h"

/* Reads the bytes as a trace, and gives its requests as text, or the message without the path. */
static const char *read_back(const void *bytes, size_t length)
{
	static char text[1024];
	struct trace_reader *reader = NULL;
	struct trace_record record;
	struct error error;
	char path[64];
	int file = memfd_create("trace", 0), used = 0;

	ck_assert_int_eq(write(file, bytes, length), length);
	snprintf(path, sizeof(path), "/proc/self/fd/%d", file);
	text[0] = '\0';

	int result = trace_open(path, &reader, &error);

	while (result >= 0 && (result = trace_read(reader, &record, &error)) > 0)
		used += snprintf(text + used, sizeof(text) - used, "%c %ju+%ju c%u v%u t%ju%s%s|",
				 "RWUSL"[record.operation], record.offset, record.length,
				 record.io_class, record.volume, record.time_ns,
				 record.guessed ? " guessed" : "", record.fua ? " fua" : "");
	if (result < 0)
		snprintf(text, sizeof(text), "%s", error.message + strlen(path));
	trace_close(reader);
	close(file);
	return text;
}

static void expect(const char *text, const char *expected)
{
	const char *seen = read_back(text, strlen(text));

	ck_assert_msg(strncmp(seen, expected, strlen(expected)) == 0, "%s", seen);
}

START_TEST(text_formats_are_told_apart)
{
	expect("\xef\xbb\xbf# mine\r\nw 1M 4096 Temp 3\r\n\r\nunmap 0 1G # all\nS 0 0",
	       "W 1048576+4096 c1 v3 t0|U 0+1073741824 c0 v0 t0|S 0+0 c0 v0 t0|");
	expect("5 2 0 0\n", "R 20480+8192 c0 v0 t0|");
	expect("version,time,op,size,lbn\n1,7,2a,512,3\n1,8,88,1024,4\n",
	       "W 1536+512 c0 v0 t0|R 2048+1024 c0 v0 t1000000000|");
	expect("2,10,512,W,0.5\n0,1,4096,r,0.75\n",
	       "W 5120+512 c0 v2 t0|R 512+4096 c0 v0 t250000000|");
	expect("128166372003061629,web,1,Read,8192,512,99\n", "R 8192+512 c0 v1 t0|");
}
END_TEST

START_TEST(bad_lines_are_named)
{
	expect("R 0 512\nR 0 512 warm\n", ":2: expected R|W|U|S");
	expect("R 0 512\n1 1 0 0\n", ":2: expected R|W|U|S");
	expect("version,time,op,lbn,size\n1,7,2a,3,512\n", ":1: not a known trace format");
	expect("version,time,op,size,lbn\n1,7,28,512\n", ":2: expected VERSION");
	expect("Dear diary\n", ":1: not a known trace format");
	expect("R 15E 15E\n", ":1: the request lies beyond");
}
END_TEST

/* Traces that users have stored must stay readable, so these bytes never change. */
static const uint8_t version_1[64] = {
	'D', 'S', 'S',	    'T',      'R',	'A',	   'C',	     'E', 1, 0, 32,
	0,   32,  [16] = 5, [32] = 9, [41] = 2, [49] = 16, [56] = 1, 7,	  4, 3,
};

START_TEST(binary_format_is_fixed)
{
	uint8_t bytes[64];

	trace_encode_header(bytes, 5);
	trace_encode_record(bytes + 32,
			    &(struct trace_record){ 9, 512, 4096, TRACE_WRITE, 7, 4, true, true });
	ck_assert_mem_eq(bytes, version_1, sizeof(bytes));
	ck_assert_str_eq(read_back(version_1, 64), "W 512+4096 c7 v4 t9 guessed fua|");
	ck_assert_str_eq(read_back(version_1, 63), "");
}
END_TEST

START_TEST(later_additions_are_skipped_and_later_versions_refused)
{
	uint8_t bytes[40 + 2 * 48] = { 0 };

	memcpy(bytes, version_1, 32);
	store_le16(bytes + 10, 40);
	store_le16(bytes + 12, 48);
	bytes[40 + 24] = 200;
	memcpy(bytes + 88, version_1 + 32, 32);
	ck_assert_str_eq(read_back(bytes, sizeof(bytes)), "W 512+4096 c7 v4 t9 guessed fua|");
	bytes[8] = 2;
	ck_assert_ptr_nonnull(strstr(read_back(bytes, sizeof(bytes)), "newer release"));
}
END_TEST

START_TEST(zstd_frames_are_joined_and_must_be_whole)
{
	uint8_t bytes[256];
	size_t length = ZSTD_compress(bytes, sizeof(bytes), "R 0 5", 5, 1);

	length += ZSTD_compress(bytes + length, sizeof(bytes) - length, "12\n", 3, 1);
	ck_assert_str_eq(read_back(bytes, length), "R 0+512 c0 v0 t0|");
	ck_assert_ptr_nonnull(strstr(read_back(bytes, length - 1), "cut short"));
}
END_TEST

START_TEST(gzip_data_must_be_whole_but_may_be_followed_by_anything)
{
	static const char text[] = "R 0 512\n";
	uint8_t bytes[256];
	z_stream stream = { .next_in = (Bytef *)text,
			    .avail_in = sizeof(text) - 1,
			    .next_out = bytes,
			    .avail_out = sizeof(bytes) };

	memset(bytes, 'x', sizeof(bytes));
	ck_assert_int_eq(deflateInit2(&stream, 6, Z_DEFLATED, 16 + MAX_WBITS, 8, 0), Z_OK);
	ck_assert_int_eq(deflate(&stream, Z_FINISH), Z_STREAM_END);
	deflateEnd(&stream);
	ck_assert_str_eq(read_back(bytes, stream.total_out), "R 0+512 c0 v0 t0|");
	ck_assert_str_eq(read_back(bytes, sizeof(bytes)), "R 0+512 c0 v0 t0|");
	ck_assert_ptr_nonnull(strstr(read_back(bytes, stream.total_out - 1), "cut short"));
	bytes[stream.total_out - 5] ^= 1;
	ck_assert_ptr_nonnull(strstr(read_back(bytes, stream.total_out), "damaged"));
}
END_TEST

Suite *unit_suite(void)
{
	Suite *suite = suite_create("trace");
	TCase *tests = tcase_create("trace");

	tcase_add_test(tests, text_formats_are_told_apart);
	tcase_add_test(tests, bad_lines_are_named);
	tcase_add_test(tests, binary_format_is_fixed);
	tcase_add_test(tests, later_additions_are_skipped_and_later_versions_refused);
	tcase_add_test(tests, zstd_frames_are_joined_and_must_be_whole);
	tcase_add_test(tests, gzip_data_must_be_whole_but_may_be_followed_by_anything);
	suite_add_tcase(suite, tests);
	return suite;
}
