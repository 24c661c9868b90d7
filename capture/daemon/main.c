/* hyperion-capture: the command line. */
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "capture/daemon/config_check.h"
#include "capture/daemon/daemon.h"
#include "capture/daemon/services.h"
#include "common/cli.h"
#include "common/macros.h"
#include "initiator-tools/libdss/dss.h"

static const char help[] =
	"usage: hyperion-capture --volume V -i INTERFACE [-i INTERFACE]... [OPTION]...\n"
	"       hyperion-capture --config FILE [OPTION]...\n"
	"\n"
	"Records and indexes packets on a volume, a stream for each interface, until SIGTERM\n"
	"or Ctrl-C. SIGHUP reads the configuration file again. Options override the file.\n"
	"\n"
	"  -c, --config FILE         read settings from FILE\n"
	"      --check-config        print the settings as understood, and refuse what a start\n"
	"                            would refuse\n"
	"      --volume V            an iscsi:// URL, block device or file; repeat to stripe\n"
	"  -i, --interface NAME      record this interface\n"
	"  -f, --filter FILTER       keep only what this pcap-filter(7) expression matches\n"
	"  -s, --snap-length BYTES   keep this much of each packet (default: all)\n"
	"      --headers-only        cut each packet after its headers\n"
	"  -p, --no-promiscuous      leave the interfaces out of promiscuous mode\n"
	"      --flow-cutoff SIZE    keep only the first SIZE of each flow\n"
	"      --drop-duplicates     leave out the copies that a mirror port makes of a packet\n"
	"      --stream NAME         the stream for a single interface (default: its name)\n"
	"      --guarantee SIZE      never overwrite each stream's newest SIZE\n"
	"      --ring SIZE           the kernel's ring for each thread (default: 32M)\n"
	"      --threads N           share out each interface's flows among N threads\n"
	"      --buffer SIZE         memory for when the volume is slow or away (default: 64M)\n"
	"      --commit-interval T   how often packets are made durable\n"
	"      --query-share PERCENT of the disk's time for queries while recording is behind\n"
	"                            (default: 2%)\n"
	"      --user NAME           run as this user (default for root: hyperion or nobody)\n"
	"      --metrics ADDRESS     serve Prometheus metrics at [HOST:]PORT\n"
	"      --http ADDRESS        serve the web page and API at [HOST:]PORT\n"
	"      --nats URL            join the monitors on this NATS server\n"
	"      --node NAME           this monitor's name among them\n"
	"      --group NAME          its group of monitors\n"
	"  -o, --set KEY=VALUE       any other setting, such as web.token_file=PATH\n"
	"      --json                print the final totals as JSON\n"
	"\n"
	"Examples:\n"
	"  hyperion format --volume archive.vol --size 100G\n"
	"  hyperion-capture --volume archive.vol -i eth1 -i eth2\n"
	"  hyperion-capture --volume iscsi://storage/iqn.2026-01.org.example:dss/2 -i eth1 \\\n"
	"      --headers-only --filter 'not port 3260' --metrics 9477\n";

enum {
	OPTION_CHECK_CONFIG = 256,
	OPTION_JSON,
	OPTION_SETTING, /* and upwards */
};

/* Options that stand for a setting. Those with a value of their own take none. */
static const struct shorthand {
	const char *option;
	int letter;
	const char *key;
	const char *value;
} shorthands[] = {
	{ "--volume", 0, "volume", NULL },
	{ "--interface", 'i', "interface", NULL },
	{ "--filter", 'f', "filter", NULL },
	{ "--snap-length", 's', "snap_length", NULL },
	{ "--headers-only", 0, "headers_only", "yes" },
	{ "--no-promiscuous", 'p', "promiscuous", "no" },
	{ "--flow-cutoff", 0, "flow_cutoff", NULL },
	{ "--drop-duplicates", 0, "drop_duplicates", "yes" },
	{ "--stream", 0, "stream", NULL },
	{ "--guarantee", 0, "guarantee", NULL },
	{ "--ring", 0, "ring", NULL },
	{ "--threads", 0, "threads", NULL },
	{ "--buffer", 0, "buffer", NULL },
	{ "--commit-interval", 0, "commit_interval", NULL },
	{ "--query-share", 0, "query_share", NULL },
	{ "--user", 0, "user", NULL },
	{ "--metrics", 0, "metrics.listen", NULL },
	{ "--http", 0, "web.listen", NULL },
	{ "--nats", 0, "cluster.nats", NULL },
	{ "--node", 0, "cluster.node", NULL },
	{ "--group", 0, "cluster.group", NULL },
};

static const struct option own_options[] = {
	{ "config", required_argument, NULL, 'c' },
	{ "set", required_argument, NULL, 'o' },
	{ "check-config", no_argument, NULL, OPTION_CHECK_CONFIG },
	{ "json", no_argument, NULL, OPTION_JSON },
	{ 0 },
};

struct command_line {
	struct settings_source source;
	bool check_only;
	bool json;
};

static int code_of(size_t shorthand)
{
	return shorthands[shorthand].letter ? shorthands[shorthand].letter
					    : OPTION_SETTING + (int)shorthand;
}

/* Copies the value, and then hides its passwords from ps if it is part of `argv`. */
static void add_override(struct settings_source *source, const char *option, const char *key,
			 size_t key_length, const char *fixed_value, char *argument)
{
	struct setting_override added = {
		.option = option,
		.key = strndup(key, key_length),
		.value = strdup(fixed_value ? fixed_value : argument),
	};

	source->overrides =
		reallocarray(source->overrides, source->override_count + 1, sizeof(added));
	if (!added.key || !added.value || !source->overrides)
		exit(cli_fail("out of memory"));
	source->overrides[source->override_count++] = added;
	if (strcmp(added.key, "volume") == 0)
		dss_hide_password(argument);
	else if (!fixed_value)
		services_hide_secret(added.key, argument);
}

static void take_option(struct command_line *line, int code)
{
	char *equals = code == 'o' ? strchr(optarg, '=') : NULL;

	if (code == 'c')
		line->source.path = optarg;
	else if (code == 'o' && !equals)
		cli_misuse("--set takes KEY=VALUE");
	else if (code == 'o')
		add_override(&line->source, "--set", optarg, equals - optarg, NULL, equals + 1);
	line->check_only |= code == OPTION_CHECK_CONFIG;
	line->json |= code == OPTION_JSON;
	for (size_t i = 0; i < ARRAY_LENGTH(shorthands); i++)
		if (code == code_of(i))
			add_override(&line->source, shorthands[i].option, shorthands[i].key,
				     strlen(shorthands[i].key), shorthands[i].value, optarg);
}

static void parse(int argc, char **argv, struct command_line *line)
{
	struct option options[ARRAY_LENGTH(shorthands) + ARRAY_LENGTH(own_options)];
	int code;

	for (size_t i = 0; i < ARRAY_LENGTH(shorthands); i++)
		options[i] = (struct option){
			.name = shorthands[i].option + strlen("--"),
			.has_arg = shorthands[i].value ? no_argument : required_argument,
			.val = code_of(i),
		};
	memcpy(options + ARRAY_LENGTH(shorthands), own_options, sizeof(own_options));
	while ((code = cli_next_option(argc, argv, "c:f:i:o:ps:", options, help)) != -1)
		take_option(line, code);
	if (optind < argc)
		cli_misuse("unexpected '%s'; a capture filter goes after --filter, in quotes",
			   argv[optind]);
}

static int run(const struct command_line *line, const struct capture_settings *settings)
{
	const char *path = line->source.path;

	if (!settings->volume_count && path)
		return cli_fail("%s names no volume; add 'volume = V'", path);
	if (!settings->volume_count)
		cli_misuse("name a volume with --volume, or a configuration file with --config");
	if (!settings->interface_count && !services_answer_queries(settings)) {
		if (path)
			return cli_fail("%s names no interface; add 'interface = NAME'", path);
		cli_misuse("name an interface with -i");
	}
	if (!line->check_only)
		return daemon_run(&line->source, settings, line->json);
	return config_check(settings, line->json);
}

int main(int argc, char **argv)
{
	struct command_line line = { 0 };
	struct capture_settings *settings = NULL;
	struct error error;

	parse(argc, argv, &line);

	int result = settings_load(&line.source, false, &settings, &error);

	if (result == -EDOM)
		cli_misuse("%s", error.message);

	int status = result ? cli_fail("%s", error.message) : run(&line, settings);

	free(settings);
	for (size_t i = 0; i < line.source.override_count; i++) {
		free(line.source.overrides[i].key);
		free(line.source.overrides[i].value);
	}
	free(line.source.overrides);
	return cli_finish(status);
}
