#include <stdlib.h>

#include "capture/packet/render.h"
#include "tests/fuzz/decode_properties.h"
#include "tests/support/frames.h"
#include "tests/support/random.h"
#include "tests/support/unit.h"

#define TCP4 "tcp 10.0.0.1:1234 > 10.0.0.2:80 [S]"
#define TCP6 "tcp [2001:db8::1]:1234 > [2001:db8::2]:80 [S]"
#define IN(protocol) ", inside " protocol " 192.0.2.1 > 192.0.2.2"
#define IN_UDP(port) ", inside udp 192.0.2.1:49152 > 192.0.2.2:" port
#define SNAP_IPV4 "aaaa03 000000 0800"
#define WIFI_ADDRESSES "0000 020000000001 020000000002 020000000003 0000"
#define ZEROS_20 "0000000000000000000000000000000000000000"

static const struct sample {
	uint16_t link_type;
	const char *hex;
	const char *text; /* as rendered, without the time and the length */
} samples[] = {
	{ LINK_ETHERNET, ETHERNET_TCP, TCP4 },
	{ LINK_ETHERNET,
	  ETHERNET("0800") "4500 0028 0000 4000 4006 0000 0a000001 0a000002" TCP_SYN_TO_80
			   "000000000000",
	  TCP4 },
	{ LINK_ETHERNET,
	  ETHERNET(
		  "8100 000a 86dd") "60000000 0008 1140"
				    "20010db8000000000000000000000001 20010db8000000000000000000000002" UDP(
					    "0035"),
	  "udp [2001:db8::1]:49152 > [2001:db8::2]:53, vlan 10" },
	{ LINK_ETHERNET,
	  ETHERNET("0800") "4600 0000 0000 0000 4006 0000 0a000001 0a000002 94040000" TCP_SYN_TO_80,
	  TCP4 },
	{ LINK_ETHERNET, ETHERNET("0030") SNAP_IPV4 IPV4_TCP, TCP4 },
	{ LINK_SLL, "0000 0001 0006 0200000000010000 0800" IPV4_TCP, TCP4 },
	{ LINK_SLL2, "86dd 0000 00000002 0001 00 06 0200000000010000" IPV6("06") TCP_SYN_TO_80,
	  TCP6 },
	{ LINK_RAW, IPV6("06") TCP_SYN_TO_80, TCP6 },
	{ LINK_NULL, "1e000000" IPV6("06") TCP_SYN_TO_80, TCP6 },
	{ LINK_LOOP, "00000002" IPV4_TCP, TCP4 },
	{ LINK_PPP, "ff03 0021" IPV4_TCP, TCP4 },
	{ LINK_PPP, "21" IPV4_TCP, TCP4 },
	{ LINK_CISCO_HDLC, "0f00 0800" IPV4_TCP, TCP4 },
	{ LINK_INFINIBAND_IP, ZEROS_20 ZEROS_20 "0800 0000" IPV4_TCP, TCP4 },
	{ LINK_RADIOTAP, "0000 0800 00000000 0801" WIFI_ADDRESSES SNAP_IPV4 IPV4_TCP, TCP4 },
	{ LINK_RADIOTAP, "0000 0900 02000000 20 8801" WIFI_ADDRESSES "0000 0000" SNAP_IPV4 IPV4_TCP,
	  TCP4 },
	{ LINK_WIFI, "8801" WIFI_ADDRESSES "8000" ETHERNET("0030") SNAP_IPV4 IPV4_TCP, TCP4 },
	{ LINK_WIFI, "0841" WIFI_ADDRESSES SNAP_IPV4 IPV4_TCP, "link type 105" },
	{ 147, IPV4_TCP, "link type 147" },
	{ LINK_ETHERNET, ETHERNET("88cc") "0207", "ether proto 0x88cc" },
	{ LINK_ETHERNET, ETHERNET("88a8 0064 8100 e00a 0800") IPV4_TCP,
	  TCP4 ", vlan 100, vlan 10" },
	{ LINK_ETHERNET, ETHERNET("8847 00010040 00011140") IPV4_TCP, TCP4 ", mpls 16, mpls 17" },
	{ LINK_ETHERNET, ETHERNET("8847 00010140 00000000") ETHERNET_TCP, TCP4 ", mpls 16" },
	{ LINK_ETHERNET, ETHERNET("8864 1100 0007 002a 0021") IPV4_TCP, TCP4 ", pppoes 7" },
	{ LINK_ETHERNET, OVER_GRE "b000 0800 00000000 00000001 00000002" IPV4_TCP, TCP4 IN("gre") },
	{ LINK_ETHERNET, OVER_GRE "0000 88be" ETHERNET_TCP, TCP4 IN("gre") },
	{ LINK_ETHERNET, OVER_GRE "1000 88be 00000001 1000 0005 00000000" ETHERNET_TCP,
	  TCP4 ", erspan 5" IN("gre") },
	{ LINK_ETHERNET,
	  OVER_GRE "0000 22eb 2000 0005 00000000 0000 0001 0000000000000000" ETHERNET_TCP,
	  TCP4 ", erspan 5" IN("gre") },
	{ LINK_ETHERNET, OVER_UDP("12b5") "08000000 00002a00" ETHERNET_TCP,
	  TCP4 ", vxlan 42" IN_UDP("4789") },
	{ LINK_ETHERNET, OVER_UDP("17c1") "0100 6558 00002a00 01020300" ETHERNET_TCP,
	  TCP4 ", geneve 42" IN_UDP("6081") },
	{ LINK_ETHERNET, OVER_UDP("0868") "34ff 0030 0000002a 00000085 01100100" IPV4_TCP,
	  TCP4 ", gtp 42" IN_UDP("2152") },
	{ LINK_RAW, OUTER_IPV4("04") IPV4_TCP, TCP4 IN("ipip") },
	{ LINK_RAW, OUTER_IPV4("29") IPV6("06") TCP_SYN_TO_80, TCP6 IN("proto 41") },
	{ LINK_RAW,
	  IPV6("00") "3c00 010400000000 3300 010400000000 0601 0000 00000001 00000001" TCP_SYN_TO_80,
	  TCP6 },
	{ LINK_RAW, IPV6("2c") "0600 0001 00000001" TCP_SYN_TO_80, TCP6 " fragment" },
	{ LINK_RAW, IPV6("2c") "0600 0008 00000001" TCP_SYN_TO_80,
	  "tcp 2001:db8::1 > 2001:db8::2 fragment" },
	{ LINK_RAW, "4500 0000 0000 0001 4006 0000 0a000001 0a000002" TCP_SYN_TO_80,
	  "tcp 10.0.0.1 > 10.0.0.2 fragment" },
	{ LINK_RAW, IPV4("84") "0b59 0b5a 00000000 00000000",
	  "sctp 10.0.0.1:2905 > 10.0.0.2:2906" },
	{ LINK_RAW, OUTER_IPV4("01") "0303 0000 00000000" IPV4("11") UDP("0035"),
	  "icmp 192.0.2.1 > 192.0.2.2 type 3 code 3, quoting udp 10.0.0.1:49152 > 10.0.0.2:53" },
	{ LINK_ETHERNET,
	  ETHERNET("0806") "0001 0800 0604 0001 020000000001 0a000001 000000000000 0a000002",
	  "arp 10.0.0.1 > 10.0.0.2" },
	{ LINK_RAW, IPV4_BETWEEN("06", "0a000001 0a00"), "tcp 10.0.0.1 > ?" },
	{ LINK_RAW, IPV4("06") "04d2 0050", "tcp 10.0.0.1:1234 > 10.0.0.2:80" },
};

static char *render(void (*renderer)(FILE *, const struct packet *, const struct packet_origin *),
		    const struct packet *packet, const struct packet_origin *origin)
{
	char *text;
	size_t size;
	FILE *file = open_memstream(&text, &size);

	renderer(file, packet, origin);
	fclose(file);
	return text;
}

START_TEST(finds_every_layer)
{
	const struct sample *sample = &samples[_i];
	uint8_t bytes[FRAME_MAX_SIZE];
	struct packet packet = frame_from_hex(sample->link_type, sample->hex, bytes);
	char *text = render(packet_render_text, &packet, NULL);
	int before_length = strcspn(sample->text, ",");
	char expected[256];

	snprintf(expected, sizeof(expected), "1970-01-01T00:00:00.000000000Z %.*s, length %u%s",
		 before_length, sample->text, packet.wire_length, sample->text + before_length);
	ck_assert_str_eq(text, expected);
	free(text);
}
END_TEST

/* Each copy is allocated to size, so that the sanitizer sees a read past its end. */
START_TEST(cut_and_damaged_frames_decode_consistently)
{
	uint64_t random = 1;

	for (const struct sample *sample = samples; sample < samples + ARRAY_LENGTH(samples);
	     sample++) {
		uint8_t bytes[FRAME_MAX_SIZE];
		struct packet packet = frame_from_hex(sample->link_type, sample->hex, bytes);

		for (unsigned round = 0; round < 20 * packet.wire_length; round++) {
			packet.captured_length = round % packet.wire_length + 1;

			uint8_t *copy = malloc(packet.captured_length);

			packet.data = memcpy(copy, bytes, packet.captured_length);
			if (round >= packet.wire_length)
				copy[random_below(&random, packet.captured_length)] =
					random_next(&random);
			if (!decodes_consistently(packet))
				ck_abort_msg("round %u of %s", round, sample->hex);
			free(copy);
		}
	}
}
END_TEST

START_TEST(endless_tunnels_stop_at_the_limit)
{
	uint8_t bytes[FRAME_MAX_SIZE];
	struct packet packet = frame_from_hex(LINK_RAW, IPV4("04"), bytes);
	struct packet_fields fields;

	for (; packet.captured_length < 20 * PACKET_MAX_LAYERS; packet.captured_length += 20)
		memcpy(bytes + packet.captured_length, bytes, 20);
	packet_decode(&packet, &fields);
	ck_assert_uint_eq(fields.layer_count, PACKET_MAX_LAYERS);
	ck_assert(!(fields.features & FEATURE_TOO_DEEP));
	memcpy(bytes + packet.captured_length, bytes, 20);
	packet.captured_length += 20;
	packet_decode(&packet, &fields);
	ck_assert_uint_eq(fields.layer_count, PACKET_MAX_LAYERS);
	ck_assert(fields.features & FEATURE_TOO_DEEP);
}
END_TEST

START_TEST(json_names_every_layer_and_escapes_its_origin)
{
	uint8_t bytes[FRAME_MAX_SIZE];
	struct packet packet = frame_from_hex(
		LINK_ETHERNET, OVER_UDP("12b5") "08000000 00002a00" ETHERNET_TCP, bytes);

	packet.time = 1767225600000000001;

	char *text =
		render(packet_render_json, &packet, &(struct packet_origin){ "a\"\033", "eth0" });

	ck_assert_str_eq(
		text,
		"{\"time\":\"2026-01-01T00:00:00.000000001Z\",\"monitor\":\"a\\u0022\\u001b\","
		"\"stream\":\"eth0\",\"length\":104,\"captured_length\":104,\"link_type\":1,"
		"\"ether_type\":2048,\"protocol\":\"tcp\",\"source\":\"10.0.0.1\","
		"\"destination\":\"10.0.0.2\",\"source_port\":1234,\"destination_port\":80,"
		"\"tcp_flags\":\"S\",\"outer\":[{\"protocol\":\"udp\",\"source\":\"192.0.2.1\","
		"\"destination\":\"192.0.2.2\",\"source_port\":49152,\"destination_port\":4789}],"
		"\"tags\":[{\"type\":\"vxlan\",\"id\":42}]}");
	free(text);
}
END_TEST

Suite *unit_suite(void)
{
	Suite *suite = suite_create("packet decoding");
	TCase *tests = tcase_create("all");

	tcase_add_loop_test(tests, finds_every_layer, 0, ARRAY_LENGTH(samples));
	tcase_add_test(tests, cut_and_damaged_frames_decode_consistently);
	tcase_add_test(tests, endless_tunnels_stop_at_the_limit);
	tcase_add_test(tests, json_names_every_layer_and_escapes_its_origin);
	suite_add_tcase(suite, tests);
	return suite;
}
