/* Writes made-up traffic to a capture file, or sends it on a veth. */
#include <arpa/inet.h>
#include <errno.h>
#include <inttypes.h>
#include <linux/ethtool.h>
#include <linux/if_packet.h>
#include <linux/sockios.h>
#include <net/if.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "capture/packet/writer.h"
#include "common/cli.h"
#include "common/clock.h"
#include "common/error.h"
#include "common/macros.h"
#include "tests/traffic/generator.h"

#define BATCH 64

static const char help[] =
	"usage: traffic [OPTION]... -w FILE | -i VETH\n"
	"Makes seeded traffic. Each payload starts with the packet's number, in 8 bytes.\n\n"
	"  -w FILE           write pcap; - is standard output\n"
	"  -i VETH           send, and print {\"packets\", \"bytes\", \"seconds\"}\n"
	"  -n, --packets N   how many (10000)\n"
	"  --rate N          packets a second (110000 in a file; flat out on a veth)\n"
	"  --start TIME      of a file's first packet (2026-01-01T00:00:00Z)\n"
	"  --seed N          (1)\n"
	"  --mode NAME       flows (the default), flood (a new source each packet) or scan\n"
	"  --length N        of every frame, from 62 (a mix up to 1514)\n"
	"  --snap N          bytes of each frame that the file keeps (all)\n"
	"  --hosts N         clients, from 10.0.0.1; servers, from 198.18.0.1, are N/4 (20000)\n"
	"  --flows N         conversations at a time (2000)\n"
	"  --variety         add IPv6, ICMP, VLAN 10-40 and VXLAN 5000-5003\n"
	"  --names           put names in DNS, TLS and HTTP, in place of the number\n"
	"  --needle IP[,N]   plant N (2) evenly spread SYNs from IP:31337 to 198.51.100.1:4444\n\n"
	"Example: traffic -n 1000000 --length 68 --needle 192.0.2.7 -w million.pcap\n";

struct options {
	struct traffic_settings traffic;
	const char *file, *interface;
	uint64_t rate, start;
	uint32_t snap;
};

static uint64_t time_of(uint64_t number, uint64_t rate)
{
	return number / rate * NS_PER_SECOND + number % rate * NS_PER_SECOND / rate;
}

static int write_packets(const struct options *options, struct generator *generator, FILE *file)
{
	static uint8_t frame[TRAFFIC_MAX_LENGTH];
	static char buffer[256 * 1024];
	struct packet_writer *writer =
		packet_writer_create(file, options->file, PACKET_FORMAT_PCAP);
	struct packet packet = { .data = frame, .link_type = LINK_ETHERNET };
	uint64_t rate = options->rate ? options->rate : 110000;
	struct error error = { "out of memory" };
	int status = writer ? 0 : -ENOMEM;

	setvbuf(file, buffer, _IOFBF, sizeof(buffer));
	for (uint64_t number = 0; !status && number < options->traffic.packets; number++) {
		packet.wire_length = generator_next(generator, frame);
		packet.captured_length = MIN(packet.wire_length, options->snap);
		packet.time = options->start + time_of(number, rate);
		status = packet_writer_add(writer, &packet, NULL, &error);
	}
	if (!status)
		status = packet_writer_finish(writer, &error);
	packet_writer_destroy(writer);
	return status ? cli_fail("%s", error.message) : CLI_OK;
}

static int write_file(const struct options *options, struct generator *generator)
{
	FILE *file = strcmp(options->file, "-") != 0 ? fopen(options->file, "wbe") : stdout;

	if (!file)
		return cli_fail("%s: %s", options->file, strerror(errno));

	int status = write_packets(options, generator, file);

	if (file != stdout && fclose(file))
		return cli_fail("%s: %s", options->file, strerror(errno));
	return status;
}

/* Forged packets must never reach a real network, so nothing but a veth will do. */
static int bind_to_veth(int fd, const char *name)
{
	struct ethtool_drvinfo driver = { .cmd = ETHTOOL_GDRVINFO };
	struct ifreq request = { .ifr_data = (char *)&driver };
	struct sockaddr_ll address = { .sll_family = AF_PACKET,
				       .sll_ifindex = if_nametoindex(name) };

	snprintf(request.ifr_name, sizeof(request.ifr_name), "%s", name);
	if (ioctl(fd, SIOCETHTOOL, &request) || strcmp(driver.driver, "veth") != 0)
		return cli_fail("%s: not a veth", name);
	if (bind(fd, (struct sockaddr *)&address, sizeof(address)))
		return cli_fail("%s: %s", name, strerror(errno));
	return CLI_OK;
}

/* A full queue refuses a packet, which is then offered again for up to ten seconds. */
static bool send_batch(int fd, struct mmsghdr *messages, unsigned count)
{
	for (unsigned refusals = 0; count;) {
		int sent = sendmmsg(fd, messages, count, 0);

		if (sent > 0) {
			messages += sent;
			count -= sent;
		} else if (errno == ENOBUFS && ++refusals < 100000) {
			usleep(100);
		} else {
			return false;
		}
	}
	return true;
}

static void sleep_until(uint64_t deadline)
{
	struct timespec until = { deadline / NS_PER_SECOND, deadline % NS_PER_SECOND };

	clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &until, NULL);
}

static int send_packets(const struct options *options, struct generator *generator, int fd)
{
	static uint8_t frames[BATCH][TRAFFIC_MAX_LENGTH];
	struct mmsghdr messages[BATCH];
	struct iovec vectors[BATCH];
	/* No packet leaves more than a millisecond early. */
	unsigned batch = options->rate ? MIN(options->rate / 1000 + 1, BATCH) : BATCH;
	uint64_t started = clock_monotonic_ns();
	uint64_t bytes = 0;

	for (uint64_t number = 0; number < options->traffic.packets; number += batch) {
		unsigned count = MIN(options->traffic.packets - number, batch);

		for (unsigned i = 0; i < count; i++) {
			vectors[i] =
				(struct iovec){ frames[i], generator_next(generator, frames[i]) };
			messages[i].msg_hdr =
				(struct msghdr){ .msg_iov = &vectors[i], .msg_iovlen = 1 };
			bytes += vectors[i].iov_len;
		}
		if (options->rate)
			sleep_until(started + time_of(number, options->rate));
		if (!send_batch(fd, messages, count))
			return cli_fail("%s: cannot send: %s", options->interface, strerror(errno));
	}
	printf("{\"packets\": %" PRIu64 ", \"bytes\": %" PRIu64 ", \"seconds\": %.6f}\n",
	       options->traffic.packets, bytes,
	       (double)(clock_monotonic_ns() - started) / NS_PER_SECOND);
	return CLI_OK;
}

static int send_on_veth(const struct options *options, struct generator *generator)
{
	int fd = socket(AF_PACKET, SOCK_RAW | SOCK_CLOEXEC, 0);

	if (fd < 0)
		return cli_fail("cannot open a packet socket: %s", strerror(errno));

	int status = bind_to_veth(fd, options->interface);

	if (status == CLI_OK)
		status = send_packets(options, generator, fd);
	close(fd);
	return status;
}

static enum traffic_mode read_mode(const char *text)
{
	static const char *const names[] = { "flows", "flood", "scan" };

	for (size_t mode = 0; mode < ARRAY_LENGTH(names); mode++)
		if (!strcmp(text, names[mode]))
			return mode;
	cli_misuse("--mode: choose flows, flood or scan");
}

static void add_needle(struct traffic_settings *settings, char *text)
{
	const char *address = strsep(&text, ",");

	if (settings->needle_count == TRAFFIC_MAX_NEEDLES)
		cli_misuse("--needle: at most %d", TRAFFIC_MAX_NEEDLES);

	struct needle *needle = &settings->needles[settings->needle_count++];

	if (inet_pton(AF_INET, address, needle->address) != 1)
		cli_misuse("--needle: '%s' is not an IPv4 address", address);
	needle->count = text ? cli_number("--needle", text, 1, UINT32_MAX) : 2;
}

static void read_option(int option, struct options *options)
{
	struct traffic_settings *traffic = &options->traffic;

	switch (option) {
	case 'w':
		options->file = optarg;
		break;
	case 'i':
		options->interface = optarg;
		break;
	case 'n':
		traffic->packets = cli_number("--packets", optarg, 0, INT64_MAX);
		break;
	case 'r':
		options->rate = cli_number("--rate", optarg, 0, NS_PER_SECOND);
		break;
	case 't':
		options->start = cli_time("--start", optarg);
		break;
	case 's':
		traffic->seed = cli_number("--seed", optarg, 0, UINT64_MAX);
		break;
	case 'm':
		traffic->mode = read_mode(optarg);
		break;
	case 'l':
		traffic->length =
			cli_number("--length", optarg, TRAFFIC_MIN_LENGTH, TRAFFIC_MAX_LENGTH);
		break;
	case 'S':
		options->snap = cli_number("--snap", optarg, 0, PACKET_MAX_LENGTH);
		break;
	case 'H':
		traffic->hosts = cli_number("--hosts", optarg, 1, 16000000);
		break;
	case 'f':
		traffic->flows = cli_number("--flows", optarg, 1, 16000000);
		break;
	case 'a':
		traffic->names = true;
		break;
	case 'v':
		traffic->variety = true;
		break;
	default:
		add_needle(traffic, optarg);
	}
}

int main(int argc, char **argv)
{
	static const struct option names[] = {
		{ "packets", required_argument, NULL, 'n' },
		{ "rate", required_argument, NULL, 'r' },
		{ "start", required_argument, NULL, 't' },
		{ "seed", required_argument, NULL, 's' },
		{ "mode", required_argument, NULL, 'm' },
		{ "length", required_argument, NULL, 'l' },
		{ "snap", required_argument, NULL, 'S' },
		{ "hosts", required_argument, NULL, 'H' },
		{ "flows", required_argument, NULL, 'f' },
		{ "variety", no_argument, NULL, 'v' },
		{ "names", no_argument, NULL, 'a' },
		{ "needle", required_argument, NULL, 'N' },
		{ 0 },
	};
	struct options options = {
		.traffic = { .seed = 1, .packets = 10000, .hosts = 20000, .flows = 2000 },
		.start = 1767225600 * NS_PER_SECOND,
		.snap = PACKET_MAX_LENGTH,
	};

	for (int option; (option = cli_next_option(argc, argv, "w:i:n:", names, help)) != -1;)
		read_option(option, &options);
	cli_expect_operands(argc, argv, 0, 0, "");
	if (!options.file == !options.interface)
		cli_misuse("give either -w or -i");
	if (options.traffic.variety && options.traffic.names)
		cli_misuse("give either --variety or --names");
	if (options.traffic.variety && options.traffic.length)
		cli_misuse("--variety needs frames of several lengths; use --snap for small ones");

	struct generator *generator = generator_create(&options.traffic);

	if (!generator)
		return cli_fail("out of memory");

	int status =
		options.file ? write_file(&options, generator) : send_on_veth(&options, generator);

	generator_destroy(generator);
	return cli_finish(status);
}
