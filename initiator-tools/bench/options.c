#include "initiator-tools/bench/options.h"

#include <string.h>
#include <unistd.h>

#include "common/cli.h"
#include "common/clock.h"
#include "common/macros.h"
#include "initiator-tools/cli/arguments.h"

#define DEFAULT_DURATION_NS (10 * NS_PER_SECOND)
#define DEFAULT_TIMEOUT_NS (30 * NS_PER_SECOND)

static const char help[] =
	"usage: dss-bench URL [--load LOAD]... [--replay TRACE] [OPTION]...\n"
	"Loads an iSCSI LUN with class-tagged requests, times them, and can verify the data.\n"
	"URL is iscsi://[USER[%PASSWORD]@]HOST[:PORT]/IQN/LUN.\n"
	"\n"
	"  --load LOAD       PATTERN[,KEY=VALUE]... on its own connection; all run at once\n"
	"                    (default randread,depth=32)\n"
	"  --replay TRACE    send a trace's requests in order\n"
	"    --depth N       so many at a time (default 1)\n"
	"    --class NAME    with this class instead of their own\n"
	"    --volume N      only those of one volume\n"
	"    --wrap          fold offsets beyond the LUN's end back onto it\n"
	"  --overwrite       allow writes and unmaps, which destroy the LUN's data\n"
	"  --time TIME       stop after this (default 10s, unless something else has an end)\n"
	"  --warm-up TIME    first run for this long without measuring\n"
	"  --verify          check each read; read all back after a reconnection and at the end\n"
	"  --blank           verify, knowing that the LUN starts as zeros\n"
	"  --ledger FILE     verify, and keep what the LUN must hold in FILE for later runs\n"
	"  --check           only read back what the ledger knows\n"
	"  --keep-going      count errors and wrong data instead of stopping at the first\n"
	"  --reconnect TIME  how long to wait for a lost target (default 30s)\n"
	"  --timeout TIME    how long a silent target counts as there (default 30s)\n"
	"  --seed N          another sequence of random requests (default 1)\n"
	"  --json            report as JSON\n"
	"\n"
	"Patterns: read, write (in order, 256K blocks); randread, randwrite, randrw (4K blocks).\n"
	"Keys: class=NAME  depth=N  block=SIZE[-SIZE]  offset=SIZE  span=SIZE  name=TEXT\n"
	"      writes=PERCENT  unmaps=PERCENT  fua  flush=N (after every N writes)\n"
	"      rate=N (a second)  count=N (requests)  passes=N (times the span)\n"
	"\n"
	"Examples:\n"
	"  dss-bench URL --load randread,class=random1,span=1G,depth=32 \\\n"
	"                --load read,class=sequential,offset=1G,passes=1\n"
	"  dss-bench URL --load randrw,block=512-64K,depth=16 --overwrite --verify --time 1m\n"
	"  dss-bench URL --replay night.trace --overwrite --json\n";

static const struct option table[] = {
	{ "load", required_argument, NULL, 'l' },
	{ "replay", required_argument, NULL, 'r' },
	{ "depth", required_argument, NULL, 'D' },
	{ "class", required_argument, NULL, 'C' },
	{ "volume", required_argument, NULL, 'N' },
	{ "wrap", no_argument, NULL, 'W' },
	{ "overwrite", no_argument, NULL, 'o' },
	{ "time", required_argument, NULL, 't' },
	{ "warm-up", required_argument, NULL, 'w' },
	{ "verify", no_argument, NULL, 'v' },
	{ "blank", no_argument, NULL, 'b' },
	{ "ledger", required_argument, NULL, 'f' },
	{ "check", no_argument, NULL, 'c' },
	{ "keep-going", no_argument, NULL, 'k' },
	{ "reconnect", required_argument, NULL, 'e' },
	{ "timeout", required_argument, NULL, 'm' },
	{ "seed", required_argument, NULL, 's' },
	{ "json", no_argument, NULL, 'j' },
	{ 0 },
};

static void add_load(struct options *options, const char *text)
{
	struct error error;

	if (strstr(text, "://"))
		cli_misuse("--load takes a pattern and keys, such as randread,depth=8, not a URL");
	if (options->load_count == ARRAY_LENGTH(options->loads))
		cli_misuse("at most %zu loads can run at once", options->load_count);
	if (load_parse(&options->loads[options->load_count++], text, &error))
		cli_misuse("--load %s: %s", text, error.message);
}

static uint64_t positive_duration(const char *option)
{
	uint64_t ns = cli_duration(option, optarg);

	if (ns < NS_PER_MS || ns > INT64_MAX)
		cli_misuse("%s: '%s' is too short or too long", option, optarg);
	return ns;
}

/* Returns whether it was one of the replay's options. */
static bool take_replay_option(struct bench_replay *replay, int option)
{
	if (option == 'D')
		replay->source.depth = cli_number("--depth", optarg, 1, SOURCE_MOST_DEPTH);
	else if (option == 'C')
		replay->io_class = arguments_class("--class", optarg);
	else if (option == 'N')
		replay->volume = cli_number("--volume", optarg, 0, UINT8_MAX);
	else if (option == 'W')
		replay->wrap = true;
	else
		return false;
	return true;
}

static void take_option(struct options *options, int option)
{
	options->overwrite |= option == 'o';
	options->verify |= option == 'v' || option == 'b' || option == 'f';
	options->blank |= option == 'b';
	options->check |= option == 'c';
	options->keep_going |= option == 'k';
	options->json |= option == 'j';
	if (option == 'l')
		add_load(options, optarg);
	else if (option == 'r' && options->replay.path)
		cli_misuse("only one trace can be replayed at a time");
	else if (option == 'r')
		options->replay.path = optarg;
	else if (option == 't')
		options->duration_ns = positive_duration("--time");
	else if (option == 'w')
		options->warm_up_ns = cli_duration("--warm-up", optarg);
	else if (option == 'f')
		options->checksums_path = optarg;
	else if (option == 'e')
		options->reconnect_ns = cli_duration("--reconnect", optarg);
	else if (option == 'm')
		options->timeout_ns = positive_duration("--timeout");
	else if (option == 's')
		options->seed = cli_number("--seed", optarg, 0, UINT32_MAX);
}

static void finish_options(struct options *options)
{
	bool has_work = options->load_count || options->replay.path, ends = options->replay.path;

	if (options->check && (has_work || !options->checksums_path))
		cli_misuse("--check takes --ledger FILE, and no load or trace");
	if (!options->check && !has_work)
		add_load(options, "randread,depth=32");
	for (const struct load *load = options->loads; load < options->loads + options->load_count;
	     load++) {
		if ((load->writes || load->unmaps) && !options->overwrite)
			cli_misuse("%s destroys the LUN's data; allow that with --overwrite",
				   load->name);
		ends |= !load->source.endless;
	}
	if (!ends && !options->duration_ns)
		options->duration_ns = DEFAULT_DURATION_NS;
	options->replay.may_write = options->overwrite;
}

void options_parse(struct options *options, int argc, char **argv)
{
	bool tunes_replay = false;

	*options = (struct options){
		.replay = { .source.depth = 1,
			    .io_class = REPLAY_AS_RECORDED,
			    .volume = REPLAY_AS_RECORDED },
		.reconnect_ns = DEFAULT_TIMEOUT_NS,
		.timeout_ns = DEFAULT_TIMEOUT_NS,
		.seed = 1,
	};
	for (int option; (option = cli_next_option(argc, argv, "", table, help)) != -1;) {
		if (take_replay_option(&options->replay, option))
			tunes_replay = true;
		else
			take_option(options, option);
	}
	for (int i = argc - 1; i > optind; i--)
		dss_hide_password(argv[i]);
	cli_expect_operands(argc, argv, 1, 1, "URL");
	if (tunes_replay && !options->replay.path)
		cli_misuse("--depth, --class, --volume and --wrap go with --replay; a load has "
			   "its own keys, as in --load randread,depth=8,class=temp");
	finish_options(options);
	options->url = arguments_take_url(argv[optind]);
}
