#include <poll.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <termios.h>
#include <unistd.h>

#include "common/cli.h"
#include "common/clock.h"
#include "common/macros.h"
#include "target/dssadm/client.h"
#include "target/dssadm/commands.h"
#include "target/dssadm/fields.h"
#include "target/dssadm/interrupt.h"
#include "target/dssadm/summary.h"

#define FIRST_INTERVAL_MS 250

static const char help[] =
	"usage: dssadm top SSD [OPTION]...\n"
	"Shows a served cache live: occupancy, hit ratio and dirty data by class and by LUN, and the\n"
	"load on each device. q ends it.\n\n"
	"  --interval TIME  between two screens (default: 1s)\n"
	"  --count N        end after N screens\n"
	"  --json           print each sample as one line, as 'dssadm stats --json' would\n\n"
	"Examples:\n"
	"  dssadm top /dev/nvme0n1\n"
	"  dssadm top /dev/nvme0n1 --interval 10s --count 6 >load.txt\n";

struct top {
	const char *cache;
	uint64_t interval_ms, count;
	bool json, on_terminal, reads_keys;
	int interrupts;
};

/* Draws over the last screen, cut to the window, so that nothing flickers or scrolls. */
static void draw(const char *text)
{
	struct winsize window = { 0 };

	if (ioctl(STDOUT_FILENO, TIOCGWINSZ, &window) || !window.ws_row)
		window = (struct winsize){ .ws_row = 50, .ws_col = 132 };
	fputs("\033[H", stdout);
	for (int row = 1; *text && row < window.ws_row; row++) {
		int length = (int)strcspn(text, "\n");

		printf("\033[K%.*s\n", MIN(length, window.ws_col), text);
		text += length + (text[length] != '\0');
	}
	fputs("\033[J", stdout);
}

static void show(const struct top *top, const json_t *now, const json_t *before, double seconds)
{
	char *text = NULL;
	size_t length;
	FILE *screen = top->on_terminal ? open_memstream(&text, &length) : NULL;

	if (top->json)
		json_dumpf(now, stdout, JSON_COMPACT);
	else
		summary_print(screen ? screen : stdout, now, before, seconds);
	if (!screen)
		putchar('\n');
	else if (!fclose(screen))
		draw(text);
	free(text);
}

/* False if the user has had enough. */
static bool pause_for(const struct top *top, uint64_t milliseconds)
{
	struct pollfd events[] = { { .fd = top->interrupts, .events = POLLIN },
				   { .fd = top->reads_keys ? STDIN_FILENO : -1,
				     .events = POLLIN } };
	char key;

	poll(events, ARRAY_LENGTH(events), (int)MIN(milliseconds, INT32_MAX));
	if (events[1].revents && (read(STDIN_FILENO, &key, 1) != 1 || key == 'q'))
		return false;
	return !events[0].revents;
}

static int watch(const struct top *top)
{
	json_t *before = client_call_server(top->cache, request_new("stats", NULL), NULL);
	uint64_t sampled = clock_monotonic_ns();
	uint64_t wait = top->on_terminal ? FIRST_INTERVAL_MS : top->interval_ms;

	for (uint64_t shown = 0; before && shown < top->count && pause_for(top, wait); shown++) {
		json_t *now = client_call_server(top->cache, request_new("stats", NULL), NULL);
		uint64_t elapsed = clock_monotonic_ns() - sampled;

		if (now)
			show(top, now, before, (double)elapsed / (double)NS_PER_SECOND);
		json_decref(before);
		before = now;
		sampled += elapsed;
		wait = top->interval_ms;
		if (fflush(stdout))
			break;
	}
	if (!before)
		return CLI_FAILED;
	json_decref(before);
	return CLI_OK;
}

int top_main(int argc, char **argv)
{
	static const struct option flags[] = {
		{ "interval", required_argument, NULL, 'i' },
		{ "count", required_argument, NULL, 'n' },
		{ "json", no_argument, NULL, 'j' },
		{ 0 },
	};
	struct top top = { .interval_ms = 1000, .count = UINT64_MAX };
	struct termios usual;
	int option;

	while ((option = cli_next_option(argc, argv, "", flags, help)) != -1) {
		if (option == 'i')
			top.interval_ms = cli_duration("--interval", optarg) / NS_PER_MS;
		if (option == 'n')
			top.count = cli_number("--count", optarg, 1, UINT64_MAX);
		top.json |= option == 'j';
	}
	cli_expect_operands(argc, argv, 1, 1, "SSD");
	if (top.interval_ms < 10)
		cli_misuse("--interval must be 10ms or more");
	top.cache = argv[optind];
	top.interrupts = interrupt_descriptor();
	top.on_terminal = !top.json && isatty(STDOUT_FILENO);
	top.reads_keys = top.on_terminal && !tcgetattr(STDIN_FILENO, &usual);
	if (top.reads_keys) {
		struct termios unbuffered = usual;

		unbuffered.c_lflag &= ~(ICANON | ECHO);
		tcsetattr(STDIN_FILENO, TCSANOW, &unbuffered);
	}

	int status = watch(&top);

	if (top.reads_keys)
		tcsetattr(STDIN_FILENO, TCSANOW, &usual);
	return status;
}
