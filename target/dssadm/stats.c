#include "common/cli.h"
#include "target/dssadm/client.h"
#include "target/dssadm/commands.h"
#include "target/dssadm/fields.h"
#include "target/dssadm/prometheus.h"
#include "target/dssadm/summary.h"

static const char help[] =
	"usage: dssadm stats SSD [--json]\n"
	"       dssadm stats --prometheus SSD...\n"
	"Shows what a cache holds by class and by LUN, and its counters since tgtd opened it.\n\n"
	"  --json        every field, as JSON\n"
	"  --prometheus  metrics in Prometheus's text format\n\n"
	"Examples:\n"
	"  dssadm stats /dev/nvme0n1\n"
	"  dssadm stats /dev/nvme0n1 --json | jq .dirty_blocks\n";

int stats_main(int argc, char **argv)
{
	static const struct option flags[] = {
		{ "json", no_argument, NULL, 'j' },
		{ "prometheus", no_argument, NULL, 'p' },
		{ 0 },
	};
	bool json = false;
	bool metrics = false;
	int status = CLI_OK;
	int option;

	while ((option = cli_next_option(argc, argv, "", flags, help)) != -1) {
		json |= option == 'j';
		metrics |= option == 'p';
	}
	cli_expect_operands(argc, argv, 1, metrics ? -1 : 1, "SSD");
	if (json && metrics)
		cli_misuse("give --json or --prometheus, not both");

	json_t *reports = json_array();

	for (int i = optind; i < argc; i++)
		if (json_array_append_new(
			    reports, client_call(argv[i], request_new("stats", NULL), "Reading")))
			status = CLI_FAILED;
	if (metrics)
		prometheus_print(stdout, reports);
	else if (status == CLI_OK && json)
		print_json(json_array_get(reports, 0));
	else if (status == CLI_OK)
		summary_print(stdout, json_array_get(reports, 0), NULL, 0);
	json_decref(reports);
	return status;
}
