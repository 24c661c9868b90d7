#include <errno.h>
#include <stdbool.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>
#include <zlib.h>
#include <zstd.h>

#include "capture/packet/reader.h"
#include "capture/packet/writer.h"
#include "common/error.h"
#include "common/macros.h"
#include "tests/support/frames.h"
#include "tests/support/random.h"
#include "tests/support/unit.h"

#define PCAP_HEADER "d4c3b2a1 0200 0400 00000000 00000000 ffff0000 01000000"
#define PCAP_RECORD "01000000 02000000 02000000 03000000 abcd"
#define SECTION "0a0d0d0a 1c000000 4d3c2b1a 0100 0000 ffffffffffffffff 1c000000"
#define INTERFACE "01000000 14000000 0100 0000 00000000 14000000"
#define INTERFACE_AT(resolution) \
	"01000000 1c000000 6500 0000 00000000 0900 0100" resolution "000000 1c000000"
#define PACKET_AT(ticks) "06000000 24000000 00000000" ticks "02000000 03000000 abcd0000 24000000"
#define PACKET PACKET_AT("00000000 01010000")

struct file {
	char *bytes;
	size_t size;
};

struct reading {
	int status;
	size_t count;
	struct packet last;
	struct error error;
};

static uint8_t noise[PACKET_MAX_LENGTH + 256];
static struct packet packets[40];

static void make_packets(void)
{
	uint64_t random = 7;

	for (size_t i = 0; i < sizeof(noise); i++)
		noise[i] = random_below(&random, 4);
	for (size_t i = 0; i < ARRAY_LENGTH(packets); i++) {
		uint32_t length = i == 30 ? PACKET_MAX_LENGTH : i;

		packets[i] = (struct packet){ .data = noise + i,
					      .time = random_below(&random, 4000000000000000000),
					      .captured_length = length,
					      .wire_length = length + i % 3,
					      .link_type = LINK_RAW };
	}
}

static struct file write_packets(enum packet_format format, size_t count)
{
	struct file file;
	FILE *stream = open_memstream(&file.bytes, &file.size);
	struct packet_writer *writer = packet_writer_create(stream, "out", format);

	for (size_t i = 0; i < count; i++) {
		struct packet_origin origin = { i % 2 ? "north" : NULL, i % 3 ? "eth0" : "eth1" };

		ck_assert_int_eq(packet_writer_add(writer, &packets[i], &origin, NULL), 0);
	}
	ck_assert_int_eq(packet_writer_finish(writer, NULL), 0);
	packet_writer_destroy(writer);
	fclose(stream);
	return file;
}

static bool same_packet(const struct packet *a, const struct packet *b)
{
	return a->time == b->time && a->link_type == b->link_type &&
	       a->wire_length == b->wire_length && a->captured_length == b->captured_length &&
	       !memcmp(a->data, b->data, a->captured_length);
}

/* Checks each packet against `expected`, unless that is NULL. */
static struct reading read_bytes(const void *bytes, size_t size, const struct packet *expected)
{
	int fd = memfd_create("capture", 0);
	struct reading reading = { 0 };
	struct packet_reader *reader = NULL;
	struct packet batch[7];

	ck_assert_int_eq(pwrite(fd, bytes, size, 0), size);
	reading.status = packet_reader_open_fd(fd, "in", &reader, &reading.error);
	while (reader && (reading.status = packet_reader_next(reader, batch, ARRAY_LENGTH(batch),
							      &reading.error)) > 0) {
		for (int i = 0; expected && i < reading.status; i++)
			ck_assert(same_packet(&batch[i], expected++));
		reading.count += reading.status;
		reading.last = batch[reading.status - 1];
	}
	packet_reader_close(reader);
	close(fd);
	return reading;
}

static struct reading read_hex(const char *hex)
{
	uint8_t bytes[FRAME_MAX_SIZE];

	return read_bytes(bytes, frame_from_hex(0, hex, bytes).captured_length, NULL);
}

static size_t gzip(void *output, size_t room, const void *input, size_t size)
{
	z_stream stream = {
		.next_in = (Bytef *)input, .avail_in = size, .next_out = output, .avail_out = room
	};

	deflateInit2(&stream, 1, Z_DEFLATED, 16 + MAX_WBITS, 8, Z_DEFAULT_STRATEGY);
	ck_assert_int_eq(deflate(&stream, Z_FINISH), Z_STREAM_END);
	deflateEnd(&stream);
	return stream.total_out;
}

static size_t zstd(void *output, size_t room, const void *input, size_t size)
{
	return ZSTD_compress(output, room, input, size, 1);
}

START_TEST(what_is_written_reads_back)
{
	for (size_t count = 0; count <= ARRAY_LENGTH(packets); count += ARRAY_LENGTH(packets)) {
		struct file file = write_packets(_i, count);
		struct reading reading = read_bytes(file.bytes, file.size, packets);

		ck_assert_int_eq(reading.status, 0);
		ck_assert_uint_eq(reading.count, count);
		free(file.bytes);
	}
}
END_TEST

START_TEST(a_file_cut_anywhere_gives_its_whole_packets)
{
	struct file file = write_packets(_i, 5);
	size_t ends[5], whole = 0;

	for (size_t i = 0; i < ARRAY_LENGTH(ends); i++) {
		struct file start = write_packets(_i, i + 1);

		ends[i] = start.size;
		free(start.bytes);
	}
	for (size_t size = 4; size < file.size; size++) {
		struct reading reading = read_bytes(file.bytes, size, packets);
		char message[80];

		whole += size == ends[whole];
		ck_assert_uint_eq(reading.count, whole);
		snprintf(message, sizeof(message),
			 "in: cut off at byte %zu, after %zu whole packets", size, whole);
		/* A cut between two blocks leaves a good file. */
		if (size + 1 == ends[whole] || reading.status)
			ck_assert_str_eq(reading.error.message, message);
	}
	free(file.bytes);
}
END_TEST

START_TEST(compressed_files_may_have_several_members_and_be_cut)
{
	size_t (*compress_part)(void *, size_t, const void *, size_t) = _i ? zstd : gzip;
	struct file file = write_packets(PACKET_FORMAT_PCAPNG, ARRAY_LENGTH(packets));
	char *packed = malloc(file.size);
	size_t size = compress_part(packed, file.size, file.bytes, 1001);

	size += compress_part(packed + size, file.size - size, file.bytes + 1001, file.size - 1001);

	struct reading reading = read_bytes(packed, size, packets);

	ck_assert_int_eq(reading.status, 0);
	ck_assert_uint_eq(reading.count, ARRAY_LENGTH(packets));
	reading = read_bytes(packed, size * 3 / 4, packets);
	ck_assert_int_eq(reading.status, -ENODATA);
	ck_assert_uint_eq(reading.count, 30);
	free(packed);
	free(file.bytes);
}
END_TEST

static const struct {
	const char *hex;
	size_t count;
	int64_t last_time;
	uint16_t last_link_type;
} dialects[] = {
	{ PCAP_HEADER PCAP_RECORD, 1, 1000002000, LINK_ETHERNET },
	{ PCAP_HEADER PCAP_RECORD "a1b23c4d 0002 0004 00000000 00000000 0000ffff 10000065"
				  "00000001 00000002 00000002 00000003 abcd",
	  2, 1000000002, LINK_RAW },
	{ SECTION INTERFACE PACKET, 1, 257000, LINK_ETHERNET },
	{ SECTION INTERFACE PACKET SECTION INTERFACE_AT("88") PACKET, 2, 1003906250, LINK_RAW },
	{ SECTION INTERFACE_AT("0b") PACKET, 1, 2, LINK_RAW },
	{ SECTION INTERFACE_AT("00") PACKET_AT("ffffffff ffffffff"), 1, PACKET_MAX_TIME, LINK_RAW },
	{ SECTION INTERFACE "ad0b0000 10000000 01020304 10000000" PACKET
			    "03000000 14000000 03000000 abcdef00 14000000",
	  2, 257000, LINK_ETHERNET },
	{ SECTION INTERFACE PACKET
	  "0a0d0d0a 0000001c 1a2b3c4d 0001 0000 ffffffffffffffff 0000001c"
	  "00000001 00000020 0071 0000 00000000 000e 0008 0000000000000005 00000020"
	  "00000006 00000024 00000000 00000000 00000001 00000002 00000003 abcd0000 00000024",
	  2, 5000001000, LINK_SLL },
};

START_TEST(reads_each_dialect)
{
	struct reading reading = read_hex(dialects[_i].hex);

	ck_assert_msg(!reading.status, "%s", reading.error.message);
	ck_assert_uint_eq(reading.count, dialects[_i].count);
	ck_assert_int_eq(reading.last.time, dialects[_i].last_time);
	ck_assert_uint_eq(reading.last.link_type, dialects[_i].last_link_type);
	ck_assert_uint_eq(reading.last.wire_length, 3);
}
END_TEST

static const struct {
	const char *hex, *message;
} faults[] = {
	{ "", "empty" },
	{ "68656c6c6f", "not a pcap or pcapng file" },
	{ "fd377a585a00", "pipe it in from 'xz -dc'" },
	{ "1f8b0800000000000003 ffffffff", "compressed data is corrupt" },
	{ PCAP_HEADER PCAP_RECORD "01000000 02000000 01000400 01000400",
	  "at byte 42, after 1 whole packets: a packet claims 262145 bytes" },
	{ SECTION PACKET, "interface 0, which is not described" },
	{ SECTION INTERFACE PACKET "06000000 f0ffffff 00000000",
	  "after 1 whole packets: a block claims" },
	{ SECTION "01000000 14000000 0100 0000 00000000 18000000", "two ends differ" },
};

START_TEST(says_what_is_wrong)
{
	struct reading reading = read_hex(faults[_i].hex);

	ck_assert_int_eq(reading.status, -EBADMSG);
	ck_assert_msg(strstr(reading.error.message, faults[_i].message), "%s",
		      reading.error.message);
}
END_TEST

START_TEST(the_writer_reports_a_second_link_type_and_a_full_disk)
{
	FILE *full = fopen("/dev/full", "we");

	ck_assert_ptr_nonnull(full);

	struct packet_writer *writer = packet_writer_create(full, "out", PACKET_FORMAT_PCAP);
	struct packet other = { .link_type = LINK_SLL };

	ck_assert_int_eq(packet_writer_add(writer, &packets[1], NULL, NULL), 0);
	ck_assert_int_eq(packet_writer_add(writer, &other, NULL, NULL), -EPROTOTYPE);
	ck_assert_int_eq(packet_writer_finish(writer, NULL), -ENOSPC);
	packet_writer_destroy(writer);
	fclose(full);
}
END_TEST

Suite *unit_suite(void)
{
	Suite *suite = suite_create("capture files");
	TCase *tests = tcase_create("all");

	tcase_add_unchecked_fixture(tests, make_packets, NULL);
	tcase_add_loop_test(tests, what_is_written_reads_back, PACKET_FORMAT_PCAP,
			    PACKET_FORMAT_PCAPNG + 1);
	tcase_add_loop_test(tests, a_file_cut_anywhere_gives_its_whole_packets, PACKET_FORMAT_PCAP,
			    PACKET_FORMAT_PCAPNG + 1);
	tcase_add_loop_test(tests, compressed_files_may_have_several_members_and_be_cut, 0, 2);
	tcase_add_loop_test(tests, reads_each_dialect, 0, ARRAY_LENGTH(dialects));
	tcase_add_loop_test(tests, says_what_is_wrong, 0, ARRAY_LENGTH(faults));
	tcase_add_test(tests, the_writer_reports_a_second_link_type_and_a_full_disk);
	suite_add_tcase(suite, tests);
	return suite;
}
