#include "target/dssadm/advise/advise.h"

#include <errno.h>
#include <jansson.h>
#include <string.h>

#include "common/cli.h"
#include "common/units.h"
#include "target/dssadm/advise/plot.h"

static const char help[] =
	"usage: dssadm advise TRACE [OPTION]...\n"
	"Runs a trace through each policy at many cache sizes, and shows what share of the blocks\n"
	"read would have been hits. 'unhinted' is adaptive with the trace's classes taken away;\n"
	"'optimum' knows the future, so no hints can beat it. TRACE is from 'dssadm trace' or in a\n"
	"public format (see dssadm(8)), may be compressed, and may be - for standard input.\n\n"
	"  --size SIZE,...  cache sizes (default: powers of two up to the data touched)\n"
	"  --set KEY=VALUE  a policy setting, as for 'dssadm set'\n"
	"  --plot FILE.svg  also draw the curves into a file\n"
	"  --exact          simulate every block of a long trace, instead of a sample\n"
	"  --json           print JSON\n\n"
	"Examples:\n"
	"  dssadm advise day.trace\n"
	"  dssadm advise day.trace.zst --size 100G,200G,400G --set b=20% --plot day.svg\n";

struct advice {
	struct policy_settings settings;
	struct accesses accesses;
	struct curves curves;
	const char *plot;
	bool exact, json;
};

static void add_sizes(struct curves *curves, char *list)
{
	for (const char *text; (text = strsep(&list, ","));) {
		uint64_t blocks = cli_size("--size", text) / ADVISE_BLOCK_SIZE;

		if (!blocks)
			cli_misuse("--size: '%s' is less than one block; add a unit, as in 100G",
				   text);
		if (!curves_add_size(curves, blocks))
			cli_misuse("--size: give at most %d sizes", CURVES_MAX_SIZES);
	}
}

static void change_setting(struct policy_settings *settings, char *assignment)
{
	const char *key = strsep(&assignment, "=");
	struct error error;

	if (!assignment)
		cli_misuse("--set: expected KEY=VALUE, not '%s'", key);
	if (policy_settings_set(settings, key, assignment, &error))
		cli_misuse("--set: %s", error.message);
}

static void parse_options(struct advice *advice, int argc, char **argv)
{
	static const struct option options[] = {
		{ "size", required_argument, NULL, 's' }, { "set", required_argument, NULL, 'k' },
		{ "plot", required_argument, NULL, 'p' }, { "exact", no_argument, NULL, 'x' },
		{ "json", no_argument, NULL, 'j' },	  { 0 },
	};

	for (int option; (option = cli_next_option(argc, argv, "", options, help)) != -1;) {
		if (option == 's')
			add_sizes(&advice->curves, optarg);
		if (option == 'k')
			change_setting(&advice->settings, optarg);
		if (option == 'p')
			advice->plot = optarg;
		advice->exact |= option == 'x';
		advice->json |= option == 'j';
	}
	cli_expect_operands(argc, argv, 1, 1, "TRACE");

	/* Insisting on the suffix keeps a slip of the hand from overwriting a trace or a disk. */
	const char *suffix = advice->plot ? strrchr(advice->plot, '.') : ".svg";

	if (!suffix || strcasecmp(suffix, ".svg") != 0)
		cli_misuse("--plot: '%s' does not end in .svg", advice->plot);
}

static void print_table(const struct curves *curves)
{
	printf("%9s", "cache");
	for (enum curve curve = 0; curve < CURVES; curve++)
		if (curves_has(curves, curve))
			printf("%10s", curve_name(curve));
	for (size_t i = 0; i < curves->count; i++) {
		printf("\n%9s", units_size(curves->blocks[i] * ADVISE_BLOCK_SIZE).text);
		for (enum curve curve = 0; curve < CURVES; curve++)
			if (curves_has(curves, curve))
				printf("%9.1f%%", 100 * curves->ratios[i][curve]);
	}
	fputs("\n\n", stdout);
}

static void print_conclusion(const struct curves *curves)
{
	enum curve with = curves->hinted ? CURVE_ADAPTIVE : CURVE_OPTIMUM;
	enum curve without = curves->hinted ? CURVE_UNHINTED : CURVE_ADAPTIVE;
	size_t knee = curves_knee(curves), best = 0;
	double gains[CURVES_MAX_SIZES] = { 0 };

	for (size_t i = 0; i < curves->count; i++) {
		gains[i] = 100 * (curves->ratios[i][with] - curves->ratios[i][without]);
		best = gains[i] > gains[best] ? i : best;
	}
	printf("\nWith %s, adaptive hits %.1f%%; no larger size here adds over two points.\n",
	       units_size(curves->blocks[knee] * ADVISE_BLOCK_SIZE).text,
	       100 * curves->ratios[knee][CURVE_ADAPTIVE]);
	printf("%s %.1f points there",
	       curves->hinted ? "Hints gain" : "The trace has no hints. Perfect ones would gain",
	       gains[knee]);
	if (best != knee)
		printf(", and %.1f with %s", gains[best],
		       units_size(curves->blocks[best] * ADVISE_BLOCK_SIZE).text);
	puts(".\nEach cache starts empty, so a short trace understates what a large one gives.");
}

static void print_text(const struct accesses *accesses, const struct curves *curves)
{
	printf("%s requests, %.0f%% with a class, read %s, wrote %s and touched %s.\n",
	       units_count(accesses->requests).text,
	       100.0 * (double)accesses->hinted_requests / (double)accesses->requests,
	       units_size(accesses->blocks_read * ADVISE_BLOCK_SIZE).text,
	       units_size(accesses->blocks_written * ADVISE_BLOCK_SIZE).text,
	       units_size(accesses->footprint * ADVISE_BLOCK_SIZE).text);
	fputs("Share of the blocks read that hit", stdout);
	if (accesses->shift)
		printf(", estimated from one block in %s", units_count(1U << accesses->shift).text);
	fputs(":\n\n", stdout);
	print_table(curves);
	plot_text(stdout, curves);
	print_conclusion(curves);
}

static int print_json(const struct accesses *accesses, const struct curves *curves)
{
	json_t *sizes = json_array();

	for (size_t i = 0; i < curves->count; i++) {
		json_t *ratios = json_object();

		for (enum curve curve = 0; curve < CURVES; curve++)
			if (curves_has(curves, curve))
				json_object_set_new(ratios, curve_name(curve),
						    json_real(curves->ratios[i][curve]));
		json_array_append_new(sizes, json_pack("{sIso}", "capacity_blocks",
						       (json_int_t)curves->blocks[i],
						       "read_hit_ratio", ratios));
	}

	json_t *report = json_pack(
		"{sIsIsIsIsIsIsIsIso}", "requests", (json_int_t)accesses->requests,
		"hinted_requests", (json_int_t)accesses->hinted_requests, "lost_requests",
		(json_int_t)accesses->lost_requests, "blocks_read",
		(json_int_t)accesses->blocks_read, "blocks_written",
		(json_int_t)accesses->blocks_written, "footprint_blocks",
		(json_int_t)accesses->footprint, "sampled_one_in", (json_int_t)1 << accesses->shift,
		"advised_blocks", (json_int_t)curves->blocks[curves_knee(curves)], "sizes", sizes);

	if (!report)
		return cli_fail("out of memory");
	json_dumpf(report, stdout, JSON_INDENT(2) | JSON_REAL_PRECISION(6));
	putchar('\n');
	json_decref(report);
	return CLI_OK;
}

static int save_plot(const char *path, const struct curves *curves)
{
	FILE *file = fopen(path, "we");

	if (file)
		plot_svg(file, curves);
	if (!file || (ferror(file) | fclose(file)))
		return cli_fail("cannot write %s: %s", path, strerror(errno));
	return CLI_OK;
}

static int advise(struct advice *advice, const char *path)
{
	struct error error;

	if (accesses_load(&advice->accesses, path, policy_settings_known_classes(&advice->settings),
			  advice->exact, &error))
		return cli_fail("%s", error.message);
	if (!advice->accesses.blocks_read)
		return cli_fail("%s has no reads; record while the LUN is in use", path);
	if (advice->accesses.lost_requests)
		cli_warn("%s lacks %s requests that the recorder missed", path,
			 units_count(advice->accesses.lost_requests).text);
	if (curves_measure(&advice->curves, &advice->accesses, &advice->settings, &error))
		return cli_fail("%s: %s", path, error.message);
	if (!advice->json)
		print_text(&advice->accesses, &advice->curves);
	else if (print_json(&advice->accesses, &advice->curves))
		return CLI_FAILED;
	return advice->plot ? save_plot(advice->plot, &advice->curves) : CLI_OK;
}

int advise_main(int argc, char **argv)
{
	struct advice advice = { 0 };

	policy_settings_init(&advice.settings);
	parse_options(&advice, argc, argv);

	int status = advise(&advice, argv[optind]);

	free(advice.accesses.list);
	return status;
}
