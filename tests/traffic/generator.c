#include "tests/traffic/generator.h"

#include <netinet/in.h>
#include <stdlib.h>

#include "common/bytes.h"
#include "common/macros.h"
#include "tests/support/random.h"
#include "tests/traffic/frame.h"
#include "tests/traffic/messages.h"

#define FIRST_CLIENT 0x0a000001U
#define FIRST_SERVER 0xc6120001U
#define MOST_SERVERS 131070U
#define FLOOD_NET 0xf0000000U
#define NEEDLE_PEER 0xc6336401U
#define SITES 1000000
#define FULL_FRAME 1514

struct flow {
	struct endpoint client, server;
	uint32_t sent, packets;
	uint32_t site;
	uint32_t vxlan;
	uint16_t vlan;
	uint8_t protocol;
	bool ipv6;
};

struct generator {
	struct traffic_settings settings;
	uint64_t random;
	uint64_t number;
	uint64_t planted[TRAFFIC_MAX_NEEDLES];
	uint64_t next_needle_number;
	size_t next_needle;
	struct flow *current;
	struct flow flows[];
};

static const struct service {
	uint8_t percent, protocol;
	uint16_t port; /* 0 for any high one, as peers use */
} services[] = {
	{ 42, IPPROTO_TCP, 443 }, { 14, IPPROTO_TCP, 80 },  { 20, IPPROTO_UDP, 53 },
	{ 8, IPPROTO_UDP, 443 },  { 2, IPPROTO_TCP, 22 },   { 2, IPPROTO_TCP, 25 },
	{ 2, IPPROTO_UDP, 123 },  { 2, IPPROTO_TCP, 5432 }, { 1, IPPROTO_TCP, 993 },
	{ 1, IPPROTO_TCP, 445 },  { 6, IPPROTO_TCP, 0 },
};

/* Close to Zipf's law: each doubling of the rank is as likely as the one before. */
static uint32_t skewed_below(uint64_t *random, uint32_t limit)
{
	unsigned octave = random_below(random, 32 - __builtin_clz(limit));

	return ((1U << octave) - 1 + random_below(random, 1U << octave)) % limit;
}

static uint16_t ephemeral_port(uint64_t *random)
{
	uint16_t port = 32768 + random_below(random, 28232);

	/* TZSP's port would make the payload a tunnel. */
	return port == 37008 ? port + 1 : port;
}

static void add_variety(struct flow *flow, uint64_t *random)
{
	flow->ipv6 = !random_below(random, 5);
	if (!flow->ipv6 && !random_below(random, 30))
		flow->protocol = IPPROTO_ICMP;
	if (!random_below(random, 8))
		flow->vlan = 10 * (1 + random_below(random, 4));
	if (!random_below(random, 16))
		flow->vxlan = 5000 + random_below(random, 4);
}

static void start_flow(struct generator *generator, struct flow *flow)
{
	uint64_t *random = &generator->random;
	uint32_t hosts = generator->settings.hosts;
	const struct service *service = services;

	for (unsigned share = random_below(random, 100); share >= service->percent; service++)
		share -= service->percent;
	*flow = (struct flow){ .protocol = service->protocol, .packets = 2 };
	flow->client.address = FIRST_CLIENT + skewed_below(random, hosts);
	flow->client.port = ephemeral_port(random);
	flow->client.sequence = random_next(random);
	flow->server.address =
		FIRST_SERVER + skewed_below(random, MIN(hosts / 4 + 1, MOST_SERVERS));
	flow->server.port = service->port ? service->port : ephemeral_port(random);
	flow->server.sequence = random_next(random);
	/* A Pareto tail: half have over 10 packets, and one in a thousand over 3,000. */
	if (service->protocol == IPPROTO_TCP || service->port == 443)
		flow->packets = 4 + 3 * 65536 / (1 + random_below(random, 65536));
	if (generator->settings.names)
		flow->site = skewed_below(random, SITES);
	if (generator->settings.variety)
		add_variety(flow, random);
}

static uint8_t tcp_flags(const struct flow *flow)
{
	if (flow->sent < 2)
		return flow->sent ? TCP_SYN | TCP_ACK : TCP_SYN;
	return flow->sent + 2 >= flow->packets ? TCP_FIN | TCP_ACK : TCP_PUSH | TCP_ACK;
}

static uint32_t mixed_length(const struct flow *flow, const struct frame *frame, uint64_t dice)
{
	if (flow->packets == 2)
		return 70 + dice % 120;
	if (!(frame->tcp_flags & TCP_PUSH))
		return TRAFFIC_MIN_LENGTH;
	if (dice & 3)
		return frame->reply ? FULL_FRAME : TRAFFIC_MIN_LENGTH;
	return 100 + (dice >> 2) % 900;
}

/* Returns 0 unless this is where the flow's name goes. */
static size_t write_name(const struct flow *flow, uint8_t message[MESSAGE_SIZE])
{
	bool tcp = flow->protocol == IPPROTO_TCP;
	uint16_t port = flow->server.port;
	char name[40];

	if (tcp ? flow->sent != 2 || (port != 443 && port != 80) : port != 53)
		return 0;
	snprintf(name, sizeof(name), "www.site-%u.example", flow->site);
	if (!tcp)
		return write_dns_question(message, name);
	return port == 443 ? write_client_hello(message, name) : write_http_request(message, name);
}

static uint32_t continue_flows(struct generator *generator, struct frame *frame, uint8_t *bytes)
{
	uint64_t dice = random_next(&generator->random);

	/* Packets come in short trains. */
	if (dice & 1)
		generator->current =
			&generator->flows[(dice >> 32) * generator->settings.flows >> 32];

	struct flow *flow = generator->current;

	if (flow->sent == flow->packets)
		start_flow(generator, flow);
	frame->tcp_flags = tcp_flags(flow);
	frame->reply = frame->tcp_flags & TCP_PUSH ? (dice >> 1 & 7) < 5 : flow->sent & 1;

	uint8_t message[MESSAGE_SIZE];
	size_t size = generator->settings.names ? write_name(flow, message) : 0;

	if (size) {
		frame->reply &= flow->protocol == IPPROTO_UDP;
		frame->length = size + (flow->protocol == IPPROTO_TCP ? 54 : 42);
	}
	frame->source = frame->reply ? flow->server : flow->client;
	frame->destination = frame->reply ? flow->client : flow->server;
	frame->protocol = flow->protocol;
	frame->ipv6 = flow->ipv6;
	frame->vlan = flow->vlan;
	frame->vxlan = flow->vxlan;
	if (!frame->length)
		frame->length = mixed_length(flow, frame, dice >> 4 & 0xfffffff);
	flow->sent++;
	(frame->reply ? &flow->server : &flow->client)->sequence +=
		frame_write(frame, bytes) + !(frame->tcp_flags & TCP_PUSH);
	memcpy(bytes + frame->length - size, message, size);
	return frame->length;
}

static void schedule_needle(struct generator *generator)
{
	const struct traffic_settings *settings = &generator->settings;

	generator->next_needle_number = UINT64_MAX;
	for (size_t i = 0; i < settings->needle_count; i++) {
		uint64_t planted = generator->planted[i], count = settings->needles[i].count;
		uint64_t number =
			(unsigned __int128)settings->packets * (2 * planted + 1) / (2 * count);

		if (planted < count && number < generator->next_needle_number) {
			generator->next_needle_number = number;
			generator->next_needle = i;
		}
	}
}

static void plant_needle(struct generator *generator, struct frame *frame)
{
	const struct needle *needle = &generator->settings.needles[generator->next_needle];

	frame->source = (struct endpoint){ .address = load_be32(needle->address), .port = 31337 };
	frame->destination = (struct endpoint){ .address = NEEDLE_PEER, .port = 4444 };
	generator->planted[generator->next_needle]++;
	schedule_needle(generator);
}

uint32_t generator_next(struct generator *generator, uint8_t bytes[TRAFFIC_MAX_LENGTH])
{
	const struct traffic_settings *settings = &generator->settings;
	uint64_t number = generator->number++;
	struct frame frame = { .number = number,
			       .length = settings->length,
			       .protocol = IPPROTO_TCP,
			       .tcp_flags = TCP_SYN };

	if (number >= generator->next_needle_number) {
		plant_needle(generator, &frame);
	} else if (settings->mode == TRAFFIC_FLOOD) {
		/* An odd multiplier visits each of the 2^28 addresses once. */
		frame.source.address = FLOOD_NET | (uint32_t)(number * 0x9e3779b1 + settings->seed);
		frame.source.port = ephemeral_port(&generator->random);
		frame.destination = (struct endpoint){ .address = FIRST_SERVER, .port = 80 };
	} else if (settings->mode == TRAFFIC_SCAN) {
		frame.source = (struct endpoint){ .address = FIRST_CLIENT, .port = 40000 };
		frame.destination.address = FIRST_SERVER + (number >> 16);
		frame.destination.port = number * 40503;
	} else {
		return continue_flows(generator, &frame, bytes);
	}
	frame_write(&frame, bytes);
	return frame.length;
}

struct generator *generator_create(const struct traffic_settings *settings)
{
	struct generator *generator =
		calloc(1, sizeof(*generator) + settings->flows * sizeof(struct flow));

	if (!generator)
		return NULL;
	generator->settings = *settings;
	generator->random = settings->seed;
	generator->current = generator->flows;
	schedule_needle(generator);
	return generator;
}

void generator_destroy(struct generator *generator)
{
	free(generator);
}
