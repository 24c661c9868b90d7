/* Writes what three monitors saw of a made-up break-in. doc/forensics.md traces it. */
#include <errno.h>
#include <netinet/in.h>
#include <stdlib.h>
#include <string.h>

#include "capture/index/array.h"
#include "capture/packet/writer.h"
#include "common/cli.h"
#include "common/clock.h"
#include "common/error.h"
#include "tests/traffic/frame.h"
#include "tests/traffic/generator.h"

#define IPV4(a, b, c, d) ((uint32_t)(a) << 24 | (b) << 16 | (c) << 8 | (d))
#define ATTACKER IPV4(203, 0, 113, 66)
#define CONTROLLER IPV4(198, 51, 100, 77)
#define DROP_SITE IPV4(198, 51, 100, 23)
#define WEB_SERVER IPV4(172, 16, 1, 10)
#define DESKTOP IPV4(172, 16, 2, 20)
#define MAIL_SERVERS IPV4(192, 0, 2, 1)
#define INTERNET IPV4(198, 18, 0, 1)

/* Milliseconds into 1 January 2026. */
#define AT(hour, minute, second) (((60 * (hour) + (minute)) * 60 + (second)) * 1000)
#define MIDNIGHT (1767225600 * NS_PER_SECOND)
#define FIRST AT(8, 0, 0)
#define LAST AT(12, 0, 0)
#define ROUND_TRIP 40
#define BACKGROUND_PACKETS 50000
#define SNAP_LENGTH 96

static const char help[] =
	"usage: intrusion gateway|servers|offices\n"
	"Writes that monitor's four hours of a made-up break-in, as pcap on standard output.\n\n"
	"Example: intrusion gateway | hyperion import --volume gateway.vol -\n";

/* Each site has a monitor on its uplink. The gateway's is on the way to everywhere else. */
enum site {
	GATEWAY,
	SERVERS,
	OFFICES,
	SITES
};

static const char *const site_names[SITES] = { "gateway", "servers", "offices" };

struct event {
	int time;
	struct frame frame;
};

struct story {
	enum site site;
	struct array events;
	uint16_t next_port;
};

struct connection {
	struct story *story;
	struct endpoint client, server;
};

static enum site site_of(uint32_t address)
{
	if (address >> 8 == WEB_SERVER >> 8)
		return SERVERS;
	return address >> 8 == DESKTOP >> 8 ? OFFICES : GATEWAY;
}

static void send_data(struct connection *connection, int time, bool reply, uint8_t flags,
		      uint32_t length, const char *text)
{
	static uint8_t scratch[TRAFFIC_MAX_LENGTH];
	struct endpoint *from = reply ? &connection->server : &connection->client;
	struct endpoint *to = reply ? &connection->client : &connection->server;
	struct story *story = connection->story;
	struct event event = { time,
			       { .source = *from,
				 .destination = *to,
				 .length = length,
				 .protocol = IPPROTO_TCP,
				 .tcp_flags = flags,
				 .text = text,
				 .reply = reply } };

	from->sequence += frame_write(&event.frame, scratch) + !(flags & TCP_PUSH);
	if ((site_of(from->address) == story->site || site_of(to->address) == story->site) &&
	    !array_append(&story->events, &event, sizeof(event)))
		exit(cli_fail("out of memory"));
}

static void send_frame(struct connection *connection, int time, bool reply, uint8_t flags,
		       uint32_t length)
{
	send_data(connection, time, reply, flags, length, length ? NULL : "");
}

static void say(struct connection *connection, int time, bool reply, const char *text)
{
	send_data(connection, time, reply, TCP_PUSH | TCP_ACK, 0, text);
}

static struct connection knock(struct story *story, int time, uint32_t client, uint32_t server,
			       uint16_t port)
{
	struct connection connection = { story,
					 { .address = client, .port = story->next_port++ },
					 { .address = server, .port = port } };

	send_frame(&connection, time, false, TCP_SYN, 0);
	return connection;
}

static struct connection open_connection(struct story *story, int time, uint32_t client,
					 uint32_t server, uint16_t port)
{
	struct connection connection = knock(story, time, client, server, port);

	send_frame(&connection, time + ROUND_TRIP / 2, true, TCP_SYN | TCP_ACK, 0);
	return connection;
}

static void exchange(struct connection *connection, int time, uint32_t asked, uint32_t answered)
{
	send_frame(connection, time, false, TCP_PUSH | TCP_ACK, asked);
	send_frame(connection, time + ROUND_TRIP / 2, true, TCP_PUSH | TCP_ACK, answered);
}

static void converse(struct connection connection, int time, int rounds, int pause, uint32_t asked,
		     uint32_t answered)
{
	for (time += ROUND_TRIP; rounds--; time += pause)
		exchange(&connection, time, asked, answered);
	send_frame(&connection, time, false, TCP_FIN | TCP_ACK, 0);
	send_frame(&connection, time + ROUND_TRIP / 2, true, TCP_FIN | TCP_ACK, 0);
}

static void tell_ordinary_life(struct story *story)
{
	for (int time = FIRST + 11000, visit = 0; time < LAST - 1000; time += 47000, visit++)
		converse(open_connection(story, time, INTERNET + visit * 37 % 500, WEB_SERVER, 80),
			 time, 1, ROUND_TRIP, 420, 1514);
	for (int time = FIRST + 95000, visit = 0; time < LAST - 1000; time += 600000, visit++)
		converse(open_connection(story, time, DESKTOP, INTERNET + visit % 7, 443), time, 1,
			 ROUND_TRIP, 580, 1514);
}

static void tell_break_in(struct story *story)
{
	int time = AT(8, 14, 7);

	for (int host = -1; host <= 1; host++, time += 500)
		knock(story, time, ATTACKER, WEB_SERVER + host, 80);
	time = AT(8, 31, 40);
	converse(open_connection(story, time, ATTACKER, WEB_SERVER, 80), time, 6, 300, 1514, 90);
	time = AT(9, 47, 2);
	converse(open_connection(story, time, ATTACKER, WEB_SERVER, 22), time, 90, 6000, 120, 340);
	time = AT(9, 51, 30);
	converse(open_connection(story, time, WEB_SERVER, DESKTOP, 445), time, 2, 900, 1514, 110);
}

static void tell_spam_run(struct story *story)
{
	int time = AT(9, 51, 41);
	struct connection control = open_connection(story, time, DESKTOP, CONTROLLER, 6667);

	for (time += 1000; time < AT(11, 20, 0); time += 120000)
		exchange(&control, time, 80, 80);
	send_frame(&control, AT(11, 20, 0), true, TCP_PUSH | TCP_ACK, 1380);
	for (int mail = 0; (time = AT(11, 20, 5) + mail * 20000) < LAST - 10000; mail++) {
		converse(open_connection(story, time, DESKTOP, MAIL_SERVERS + mail, 25), time, 1,
			 3000, 1514, 90);
		exchange(&control, time + 2000, 96, 210);
	}
}

/* The infected desktop's first act. The answer's second segment overtakes its first. */
static void tell_check_in(struct story *story)
{
	int time = AT(9, 51, 38);
	struct connection web = open_connection(story, time, DESKTOP, DROP_SITE, 80);

	say(&web, time + 40, false,
	    "GET /v2/check?id=7f3a HTTP/1.1\r\nHost: cdn.update-check.example\r\n\r\n");
	say(&web, time + 61, true, "HTTP/1.1 200 OK\r\nContent-Length: 37\r\n\r\n");
	say(&web, time + 60, true, "server=198.51.100.77:6667\nsleep=5300\n");
	converse(web, time + 60, 0, 0, 0, 0);
}

static int compare_events(const void *first, const void *second)
{
	const struct event *one = first, *other = second;

	return one->time - other->time;
}

static int write_frame(struct packet_writer *writer, int64_t milliseconds, const uint8_t *bytes,
		       uint32_t length, uint32_t most, struct error *error)
{
	struct packet packet = { bytes, (int64_t)(MIDNIGHT + milliseconds * NS_PER_MS),
				 length < most ? length : most, length, LINK_ETHERNET };

	return packet_writer_add(writer, &packet, NULL, error);
}

static int write_capture(struct story *story, struct generator *background,
			 struct packet_writer *writer, struct error *error)
{
	static uint8_t told[TRAFFIC_MAX_LENGTH], made_up[TRAFFIC_MAX_LENGTH];
	struct event *next = story->events.data;
	const struct event *end = next + ARRAY_COUNT(&story->events, struct event);
	int result = 0;

	qsort(next, end - next, sizeof(*next), compare_events);
	for (int64_t number = 1; number <= BACKGROUND_PACKETS && !result; number++) {
		int64_t time = FIRST + (LAST - FIRST - 1) * number / BACKGROUND_PACKETS;
		uint32_t length = generator_next(background, made_up);

		for (; next < end && next->time <= time && !result; next++) {
			frame_write(&next->frame, told);
			result = write_frame(writer, next->time, told, next->frame.length,
					     next->frame.text ? UINT32_MAX : SNAP_LENGTH, error);
		}
		result = result ? result
				: write_frame(writer, time, made_up, length, SNAP_LENGTH, error);
	}
	return result ? result : packet_writer_finish(writer, error);
}

static int tell(struct story *story)
{
	struct traffic_settings settings = {
		.seed = story->site + 1, .packets = BACKGROUND_PACKETS, .hosts = 400, .flows = 20
	};
	struct packet_writer *writer =
		packet_writer_create(stdout, "standard output", PACKET_FORMAT_PCAP);
	struct generator *background = generator_create(&settings);
	struct error error = { "out of memory" };
	int result = -ENOMEM;

	tell_ordinary_life(story);
	tell_break_in(story);
	tell_spam_run(story);
	tell_check_in(story);
	if (writer && background)
		result = write_capture(story, background, writer, &error);
	generator_destroy(background);
	packet_writer_destroy(writer);
	array_free(&story->events);
	return result ? cli_fail("%s", error.message) : CLI_OK;
}

int main(int argc, char **argv)
{
	struct story story = { .next_port = 49152 };

	while (cli_next_option(argc, argv, "", (const struct option[]){ { 0 } }, help) != -1)
		continue;
	cli_expect_operands(argc, argv, 1, 1, "MONITOR");
	while (story.site < SITES && strcmp(argv[optind], site_names[story.site]) != 0)
		story.site++;
	if (story.site == SITES)
		cli_misuse("there is no monitor '%s' in the story", argv[optind]);
	return cli_finish(tell(&story));
}
