#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

#include "capture/expression/expression.h"
#include "common/error.h"
#include "common/macros.h"
#include "tests/support/frames.h"
#include "tests/support/random.h"
#include "tests/support/unit.h"
#include "tests/traffic/generator.h"

#define SECOND 1000000000LL
#define NOW (1767225600 * SECOND) /* 2026-01-01T00:00:00Z */

static struct expression *parse(const char *text)
{
	struct expression_error fault = { 0 };
	struct expression *expression;

	ck_assert_msg(!expression_parse(text, NOW, &expression, &fault), "%s: %s", text,
		      fault.message);
	return expression;
}

static bool matches(const struct expression *expression, const struct packet *packet)
{
	struct packet_fields fields;

	packet_decode(packet, &fields);
	return expression_matches(expression, packet, &fields);
}

static const char *const meanings[][2] = {
	{ " \r\n", "" },
	{ "HOST 10.0.0.1 && !Port 0x50", "host 10.0.0.1 and not port 80" },
	{ "10.0.0.1 or 2001:db8::1", "host 10.0.0.1 or host 2001:db8::1" },
	{ "10.1.2.3/8", "net 10.0.0.0/8" },
	{ "src net 172.16", "src net 172.16.0.0/16" },
	{ "net 1.0.0.0 mask 255.255.255.0", "net 1.0.0.0/24" },
	{ "net 1.2.3.4 mask 255.0.255.0", "net 1.0.3.0 mask 255.0.255.0" },
	{ "ip6 net ::/0", "net ::/0" },
	{ "src and dst net 10/8", "src net 10.0.0.0/8 and dst net 10.0.0.0/8" },
	{ "src or dst port ssh", "port 22" },
	{ "tcp dst port 80 or 443 and not 8080",
	  "(tcp dst port 80 or tcp dst port 443) and not tcp dst port 8080" },
	{ "udp or tcp and port (dns or 5353)", "(udp or tcp) and (port 53 or port 5353)" },
	{ "portrange 1023-1", "portrange 1-1023" },
	{ "ip proto \\tcp or 17 or proto 47", "ip proto 6 or ip proto 17 or gre" },
	{ "ether src 02-00-00-00-00-0A or broadcast",
	  "ether src host 02:00:00:00:00:0a or ether dst host ff:ff:ff:ff:ff:ff" },
	{ "ether proto 0x806 or ether proto 0x88cc", "arp or ether proto 0x88cc" },
	{ "vlan 10 and mpls and ip6 multicast", "vlan 10 and mpls and ip6 multicast" },
	{ "less 64 or greater 1500 or len>9000 or len != 70",
	  "len <= 64 or len >= 1500 or len >= 9001 or not len = 70" },
	{ "tcp[tcpflags]&(tcp-syn|tcp-fin)!=0", "tcp[13] & (2 | 1) != 0" },
	{ "tcp-syn and not tcp-ack", "tcp[13] & 2 != 0 and not tcp[13] & 16 != 0" },
	{ "((ip[2:2]-((ip[0]&0xf)<<2))==20)", "ip[2:2] - ((ip[0] & 15) << 2) = 20" },
	{ "1[.]2(.)3[DOT]4 or 2001[:]db8::1", "host 1.2.3.4 or host 2001:db8::1" },
	{ "\ufeffhost\u00a0\u201c1.2.3.4\u201d\u200b and port 1\u20135",
	  "host 1.2.3.4 and portrange 1-5" },
	{ "\u2018name evil[.]test and after @5\u2019",
	  "name evil.test and after 1970-01-01T00:00:05.000000000Z" },
	{ "1.2.3.4:80",
	  "(src host 1.2.3.4 and src port 80) or (dst host 1.2.3.4 and dst port 80)" },
	{ "dst [2001:db8::1]:443", "dst host 2001:db8::1 and dst port 443" },
	{ "src 1.2.3.4.https", "src host 1.2.3.4 and src port 443" },
	{ "src fd00::1.53", "src host fd00::1 and src port 53" },
	{ "[::ffff:1.2.3.4]", "host ::ffff:1.2.3.4" },
	{ "after Thu, 1 Jan 2026 01:00:00 +0100 (CET) and tcp",
	  "after 2026-01-01T00:00:00.000000000Z and tcp" },
	{ "before [01/Jan/2026:00:00:00 +0000] and tcp",
	  "before 2026-01-01T00:00:00.000000000Z and tcp" },
	{ "name a.test or \"b.test\" and \"port 80\"", "(name a.test or name b.test) and port 80" },
	{ "inner(tcp or udp) and not outer port 1", "inner (tcp or udp) and not outer port 1" },
	{ "port 53 or 64 < len", "port 53 or 64 < len" },
	{ "after 45m ago and before 2026-01-01T02:00:00+01:00",
	  "after 2025-12-31T23:15:00.000000000Z and before 2026-01-01T01:00:00.000000000Z" },
	{ "(after '2026-01-01 00:00 UTC')||before 1h30m ago",
	  "after 2026-01-01T00:00:00.000000000Z or before 2025-12-31T22:30:00.000000000Z" },
};

START_TEST(reads_what_people_type)
{
	for (size_t form = 0; form < 2; form++) {
		struct expression *expression = parse(meanings[_i][form]);
		char *text = expression_format(expression);

		ck_assert_str_eq(text, meanings[_i][1]);
		free(text);
		expression_free(expression);
	}
}
END_TEST

/* A text, the part that is at fault, and some of the message. */
static const char *const faults[][3] = {
	{ "hots 10.0.0.1", "hots", "unknown word" },
	{ "host 10.0.0.256 or tcp", "10.0.0.256", "IPv4 or IPv6 address" },
	{ "host 10.0.1", "10.0.1", "IPv4 or IPv6 address" },
	{ "host example.org", "example.org", "names are not looked up" },
	{ "1[.]2.3.4\u00a0and port 1\u200b0x", "1\u200b0x", "from 0 to 65535" },
	{ "ip.addr==1.2.3.4", "ip.addr", "Wireshark" },
	{ "tcp.port eq 80", "tcp.port", "Wireshark" },
	{ "hxxp://evil[.]test/", "hxxp:", "URL" },
	{ "evil[.]test", "evil[.]test", "put 'name' before it" },
	{ "host 010.1.1.1", "010.1.1.1", "leading zeros" },
	{ "1.2.3.4, 5.6.7.8", ",", "'or'" },
	{ "h\u043est 1.2.3.4", "h\u043est", "beyond ASCII" },
	{ "1.2.3.4:99999", "99999", "from 0 to 65535" },
	{ "after 01/02/2026 10:00", "01/02/2026 10:00", "ambiguous" },
	{ "after 14:00Z not tcp", "14:00Z not tcp", "'and' were missing" },
	{ "after 14:00+01 udp", "14:00+01 udp", "'and' were missing" },
	{ "after 14:00Z (port 80)", "14:00Z (port 80)", "'and' were missing" },
	{ "hxxps[://]evil[.]test/", "hxxps", "URL" },
	{ "1.2.3.4:80 -> 5.6.7.8:443", "-", "'src" },
	{ "1.2.3.4.80 > 5.6.7.8.443", ">", "'src" },
	{ "host \"1.2.3.4", "\"", "never closed" },
	{ "ip host ::1", "::1", "an IPv4 address" },
	{ "net 10.0.0.0/33", "33", "from 0 to 32" },
	{ "port 65536", "65536", "from 0 to 65535" },
	{ "vlan 4096", "4096", "from 0 to 4095" },
	{ "tcp and", "", "the expression ends" },
	{ "tcp or and udp", "and", "expected a test" },
	{ "tcp udp", "udp", "'and' or 'or'" },
	{ "tcp and (udp", "(", "never closed" },
	{ "tcp)", ")", "never opened" },
	{ "icmp port 1", "port", "icmp has no ports" },
	{ "after teatime today and tcp", "teatime today", "expected a time" },
	{ "tcp[13:3] = 1", "3", "1, 2 or 4" },
	{ "tcp[13] and udp", "and", "a comparison" },
	{ "len / 0 = 1", "0", "division by zero" },
	{ "len > 4294967296", "4294967296", "32-bit" },
};

START_TEST(points_at_the_fault)
{
	const char *text = faults[_i][0], *place = faults[_i][1];
	struct expression_error fault;
	struct expression *expression;

	ck_assert_int_eq(expression_parse(text, NOW, &expression, &fault), -EINVAL);
	ck_assert_uint_eq(fault.length, strlen(place));
	ck_assert_mem_eq(text + fault.offset, place, fault.length);
	ck_assert_msg(strstr(fault.message, faults[_i][2]), "%s", fault.message);
}
END_TEST

START_TEST(explains_with_carets)
{
	struct expression_error fault = { 9, 2, "no" };
	struct error error;

	expression_error_explain(&fault, "tcp\tand\033 xx", &error);
	ck_assert_str_eq(error.message, "bad expression at character 10: no\n"
					"  tcp and  xx\n"
					"           ^^");

	char text[200];

	snprintf(text, sizeof(text), "%100s%50s", "x", "");
	fault = (struct expression_error){ 99, 1, "no" };
	expression_error_explain(&fault, text, &error);
	snprintf(text, sizeof(text), "  ...%37s%35s...\n     %37s", "x", "", "^");
	ck_assert_str_eq(strchr(error.message, '\n') + 1, text);
}
END_TEST

static int parse_repeated(const char *start, const char *piece, size_t count, const char *end)
{
	char *text = malloc(strlen(start) + strlen(piece) * count + strlen(end) + 1);
	char *next = stpcpy(text, start);
	struct expression *expression;

	while (count--)
		next = stpcpy(next, piece);
	stpcpy(next, end);

	int status = expression_parse(text, NOW, &expression, NULL);

	expression_free(expression);
	free(text);
	return status;
}

START_TEST(limits_hold_for_every_way_of_nesting)
{
	ck_assert_int_eq(parse_repeated("", "not ", EXPRESSION_MAX_DEPTH - 1, "tcp"), 0);
	ck_assert_int_eq(parse_repeated("", "not ", EXPRESSION_MAX_DEPTH, "tcp"), -EINVAL);
	ck_assert_int_eq(parse_repeated("", "(", 60000, ""), -EINVAL);
	ck_assert_int_eq(parse_repeated("len = ", "-", 60000, "1"), -EINVAL);
	ck_assert_int_eq(parse_repeated("", "ip[", 20000, ""), -EINVAL);
	ck_assert_int_eq(parse_repeated("len = 1", "+1", 20000, ""), -EINVAL);
	ck_assert_int_eq(parse_repeated("tcp", " and ip or udp", 60, ""), -EINVAL);
	ck_assert_int_eq(parse_repeated("host ::1", " or 10.0.0.1", 5000, ""), 0);
	ck_assert_int_eq(parse_repeated("tcp", " ", EXPRESSION_MAX_LENGTH, ""), -EINVAL);
}
END_TEST

static const struct {
	const char *text;
	bool matches;
} on_a_tunnel[] = {
	{ "host 192.0.2.1 and host 10.0.0.2", true },
	{ "src 192.0.2.1 and tcp dst port 80", true },
	{ "vxlan 42 and vlan 7 and udp and tcp-syn", true },
	{ "ip[9] = 6 and ip[9] = 17", true },
	{ "not tcp[500] = 0", true },
	{ "dst host 10.0.0.1", false },
	{ "udp port 80", false },
	{ "inner (host 10.0.0.2 and tcp-syn and not udp and ip[9] = 6 and vxlan 42)", true },
	{ "outer (host 192.0.2.1 and ip and not tcp and not ip[9] = 6)", true },
	{ "inner host 192.0.2.1 or outer port 80 or outer tcp-syn or inner ip6", false },
	{ "vlan 42", false },
	{ "net ::/0", false },
	{ "tcp[0] = udp[0] or tcp[0] != udp[0]", false },
	{ "after 1970-01-01T00:00:00Z and not before 1970-01-01T00:00:00Z", true },
	{ "after 1970-01-01T00:00:00.000000001Z", false },
};

START_TEST(matches_at_any_depth)
{
	uint8_t bytes[FRAME_MAX_SIZE];
	struct packet packet = frame_from_hex(
		LINK_ETHERNET,
		OVER_UDP("12b5") "08000000 00002a00" ETHERNET("8100 0007 0800") IPV4_TCP, bytes);
	struct expression *expression = parse(on_a_tunnel[_i].text);

	ck_assert_int_eq(matches(expression, &packet), on_a_tunnel[_i].matches);
	expression_free(expression);
}
END_TEST

static void write_random(FILE *file, uint64_t *random, unsigned depth, const char *const *leaves,
			 size_t leaf_count)
{
	for (unsigned count = 1 + random_below(random, 3); count; count--) {
		fputs(random_below(random, 4) ? "" : "not ", file);
		if (depth && !random_below(random, 3)) {
			fputc('(', file);
			write_random(file, random, depth - 1, leaves, leaf_count);
			fputc(')', file);
		} else {
			fputs(leaves[random_below(random, leaf_count)], file);
		}
		if (count > 1)
			fputs(random_below(random, 2) ? " and " : " or ", file);
	}
}

static char *random_text(uint64_t *random, const char *const *leaves, size_t leaf_count)
{
	char *text;
	size_t size;
	FILE *file = open_memstream(&text, &size);

	write_random(file, random, 2, leaves, leaf_count);
	fclose(file);
	return text;
}

START_TEST(agrees_with_libpcap_on_plain_packets)
{
	static const char *const leaves[] = {
		"tcp",
		"udp",
		"ip",
		"ip6",
		"host 10.0.0.1",
		"src 198.18.0.1 or 198.18.0.2",
		"dst net 10.0.0.0/30",
		"src and dst net 0.0.0.0 mask 0.0.0.1",
		"net 198.18",
		"port 53",
		"tcp dst port 443 or 80",
		"udp portrange 50-500",
		"port (22 or not 443)",
		"src portrange 32768-45000",
		"ip proto 17",
		"less 62",
		"greater 1514",
		"len > 100",
		"tcp[tcpflags] & (tcp-syn|tcp-fin) != 0",
		"udp[4:2] - 8 > 20 + 2 * 30",
		"ip[19] & 3 | 4 = 5",
		"(ip[2:2] >> 2) % 3 = 1",
		"ether src 2:0:0:0:0:1",
		"ether[5] = 1",
		"ether proto 0x800",
		"-len > -200",
	};
	struct traffic_settings settings = { .seed = 3, .hosts = 8, .flows = 20 };
	struct generator *generator = generator_create(&settings);
	static uint8_t frame[TRAFFIC_MAX_LENGTH];
	struct packet packet = { .data = frame, .link_type = LINK_ETHERNET };
	uint64_t random = 5;
	unsigned matched = 0;

	for (unsigned round = 0; round < 500; round++) {
		char *text = random_text(&random, leaves, ARRAY_LENGTH(leaves));
		struct expression *ours = parse(text), *theirs = parse("");

		ck_assert_int_eq(expression_add_bpf(&theirs, text, NULL), 0);
		for (unsigned i = 0; i < 200; i++) {
			packet.captured_length = packet.wire_length =
				generator_next(generator, frame);
			if (matches(ours, &packet) != matches(theirs, &packet))
				ck_abort_msg("%s", text);
			matched += matches(ours, &packet);
		}
		expression_free(ours);
		expression_free(theirs);
		free(text);
	}
	ck_assert(matched > 20000 && matched < 80000);
	generator_destroy(generator);
}
END_TEST

START_TEST(narrowed_times_hold_every_match)
{
	static const char *const leaves[] = { "before 1s ago", "before 3s ago", "after 2s ago",
					      "after 4s ago",  "less 1",	"tcp" };
	uint64_t random = 9;

	for (unsigned round = 0; round < 500; round++) {
		char *text = random_text(&random, leaves, ARRAY_LENGTH(leaves));
		struct expression *expression = parse(text);
		int64_t first = 0, last = PACKET_MAX_TIME;

		expression_narrow_times(expression, &first, &last);
		for (int64_t step = 0; step < 12; step++) {
			struct packet packet = { .time = NOW - step / 2 * SECOND - step % 2 };

			if (matches(expression, &packet))
				ck_assert_msg(first <= packet.time && packet.time <= last, "%s",
					      text);
		}
		expression_free(expression);
		free(text);
	}

	struct expression *expression = parse("tcp and not (before 3s ago or after 1s ago)");
	int64_t first = 0, last = PACKET_MAX_TIME;

	expression_narrow_times(expression, &first, &last);
	ck_assert_int_eq(first, NOW - 3 * SECOND);
	ck_assert_int_eq(last, NOW - SECOND - 1);
	expression_free(expression);
}
END_TEST

START_TEST(a_libpcap_filter_follows_the_link_type)
{
	uint8_t bytes[FRAME_MAX_SIZE];
	struct expression *expression = parse("port 80");
	struct error error;
	struct packet packet =
		frame_from_hex(LINK_NULL, "1e000000" IPV6("06") TCP_SYN_TO_80, bytes);

	ck_assert_int_eq(expression_add_bpf(&expression, "tcp and", &error), -EINVAL);
	ck_assert_int_eq(expression_add_bpf(&expression, "tcp", &error), 0);
	ck_assert(matches(expression, &packet));
	packet = frame_from_hex(LINK_NULL, "00000002" IPV4_TCP, bytes);
	ck_assert(matches(expression, &packet));
	packet = frame_from_hex(LINK_RAW, IPV4_TCP, bytes);
	ck_assert(matches(expression, &packet));
	ck_assert(!expression_bpf_warning(expression, &error));

	ck_assert_int_eq(expression_add_bpf(&expression, "ether src 2:0:0:0:0:1", &error), 0);
	ck_assert(!matches(expression, &packet));
	ck_assert(expression_bpf_warning(expression, &error));
	ck_assert_ptr_nonnull(strstr(error.message, "link type 101 were left out"));
	expression_free(expression);
}
END_TEST

Suite *unit_suite(void)
{
	Suite *suite = suite_create("expressions");
	TCase *tests = tcase_create("all");

	tcase_add_loop_test(tests, reads_what_people_type, 0, ARRAY_LENGTH(meanings));
	tcase_add_loop_test(tests, points_at_the_fault, 0, ARRAY_LENGTH(faults));
	tcase_add_loop_test(tests, matches_at_any_depth, 0, ARRAY_LENGTH(on_a_tunnel));
	tcase_add_test(tests, explains_with_carets);
	tcase_add_test(tests, limits_hold_for_every_way_of_nesting);
	tcase_add_test(tests, agrees_with_libpcap_on_plain_packets);
	tcase_add_test(tests, narrowed_times_hold_every_match);
	tcase_add_test(tests, a_libpcap_filter_follows_the_link_type);
	suite_add_tcase(suite, tests);
	return suite;
}
