#include "target/dssadm/advise/advise.h"

#include <errno.h>
#include <jansson.h>
#include <string.h>

#include "common/cli.h"
#include "common/clock.h"
#include "common/trace/trace.h"
#include "common/units.h"
#include "target/dssadm/advise/plot.h"

static const char help[] =
	"usage: dssadm advise TRACE [OPTION]...\n"
	"Runs a trace through each policy at many cache sizes. Shows what share of the blocks read\n"
	"would have been hits, how long a modelled disk would have been busy, and what the SSD would\n"
	"have been written. 'unhinted' is adaptive with the trace's classes taken away; 'optimum' knows\n"
	"the future, but reads nothing around a miss. TRACE is from 'dssadm trace' or in a public\n"
	"format (see dssadm(8)), may be compressed, and may be - for standard input.\n\n"
	"  --size SIZE,...  cache sizes (default: powers of two up to the data touched)\n"
	"  --set KEY=VALUE  a policy setting, as for 'dssadm set'\n"
	"  --seek TIME      what a scattered request costs the disk (default: 5ms)\n"
	"  --rate SIZE      what the disk moves in a second (default: 156M)\n"
	"  --lis UNIT       whether a .lis trace counts pages or sectors (default: guess)\n"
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
	uint32_t lis_unit;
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
	if (settings->ssd_writes_per_day)
		cli_misuse("--set: %s is not simulated; compare it with the SSD writes shown", key);
}

static float parse_seek(const char *text)
{
	uint64_t ns;

	if (units_parse_duration(text, &ns, NULL) || !ns || ns > NS_PER_SECOND)
		cli_misuse("--seek: '%s' is not a time of up to a second, such as 8ms", text);
	return (float)ns;
}

static float parse_rate(const char *text)
{
	uint64_t rate = cli_size("--rate", text);

	if (rate < 1 << 20)
		cli_misuse("--rate: '%s' is less than 1M a second; add a unit, as in 200M", text);
	return (float)NS_PER_SECOND * ADVISE_BLOCK_SIZE / (float)rate;
}

static uint32_t parse_lis_unit(const char *text)
{
	if (strcasecmp(text, "pages") != 0 && strcasecmp(text, "sectors") != 0)
		cli_misuse("--lis: expected pages or sectors, not '%s'", text);
	return strcasecmp(text, "pages") == 0 ? TRACE_LIS_PAGE : TRACE_LIS_SECTOR;
}

static void parse_options(struct advice *advice, int argc, char **argv)
{
	static const struct option options[] = {
		{ "size", required_argument, NULL, 's' },
		{ "set", required_argument, NULL, 'k' },
		{ "plot", required_argument, NULL, 'p' },
		{ "exact", no_argument, NULL, 'x' },
		{ "json", no_argument, NULL, 'j' },
		{ "seek", required_argument, NULL, 'e' },
		{ "rate", required_argument, NULL, 'r' },
		{ "lis", required_argument, NULL, 'l' },
		{ 0 },
	};

	for (int option; (option = cli_next_option(argc, argv, "", options, help)) != -1;) {
		if (option == 's')
			add_sizes(&advice->curves, optarg);
		if (option == 'k')
			change_setting(&advice->settings, optarg);
		if (option == 'p')
			advice->plot = optarg;
		if (option == 'e')
			advice->curves.disk.seek_ns = parse_seek(optarg);
		if (option == 'r')
			advice->curves.disk.block_ns = parse_rate(optarg);
		if (option == 'l')
			advice->lis_unit = parse_lis_unit(optarg);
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

static void print_costs(const struct curves *curves)
{
	printf("\nModelled seconds of the disk, and what the SSD is written. With seeks of %.3g ms and\n"
	       "%s a second, the disk alone takes %.1f s.\n\n%9s",
	       curves->disk.seek_ns / NS_PER_MS,
	       units_size((uint64_t)((double)NS_PER_SECOND * ADVISE_BLOCK_SIZE /
				     curves->disk.block_ns))
		       .text,
	       curves->uncached_seconds, "cache");
	for (enum curve curve = 0; curve < CURVE_OPTIMUM; curve++)
		if (curves_has(curves, curve))
			printf("%20s", curve_name(curve));
	for (size_t i = 0; i < curves->count; i++) {
		printf("\n%9s", units_size(curves->blocks[i] * ADVISE_BLOCK_SIZE).text);
		for (enum curve curve = 0; curve < CURVE_OPTIMUM; curve++)
			if (curves_has(curves, curve))
				printf("%10.1f%10s", curves->disk_seconds[i][curve],
				       units_size(curves->ssd_bytes[i][curve]).text);
	}
	putchar('\n');
}

static void print_conclusion(const struct curves *curves)
{
	enum curve with = curves->hinted ? CURVE_ADAPTIVE : CURVE_OPTIMUM;
	enum curve without = curves->hinted ? CURVE_UNHINTED : CURVE_ADAPTIVE;
	size_t knee = curves_knee(curves), best = 0;
	const double *seconds = curves->disk_seconds[knee];
	double gains[CURVES_MAX_SIZES] = { 0 };

	for (size_t i = 0; i < curves->count; i++) {
		gains[i] = 100 * (curves->ratios[i][with] - curves->ratios[i][without]);
		best = gains[i] > gains[best] ? i : best;
	}
	printf("\nWith %s, adaptive hits %.1f%%; no larger size here adds over two points.\n",
	       units_size(curves->blocks[knee] * ADVISE_BLOCK_SIZE).text,
	       100 * curves->ratios[knee][CURVE_ADAPTIVE]);
	printf("It leaves the disk %.1f s of work, where lru leaves %.1f s.\n",
	       seconds[CURVE_ADAPTIVE], seconds[CURVE_LRU]);
	if (curves->hinted)
		printf("Hints gain %.1f points there", gains[knee]);
	else if (gains[knee] >= 0)
		printf("The trace has no hints. Knowing the future would gain %.1f points there",
		       gains[knee]);
	else
		fputs("The trace has no hints. By reading around, adaptive hits more there than optimum",
		      stdout);
	if (best != knee && (curves->hinted || gains[knee] >= 0))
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
	if (accesses->lis_unit)
		printf("Its numbers were taken as %s; if that is wrong, add --lis %s.\n",
		       accesses->lis_unit == TRACE_LIS_PAGE ? "4 KiB pages" : "512-byte sectors",
		       accesses->lis_unit == TRACE_LIS_PAGE ? "sectors" : "pages");
	if (accesses->covered_requests < accesses->requests)
		printf("The figures are for its first %s requests; add --exact for all.\n",
		       units_count(accesses->covered_requests).text);
	fputs("Share of the blocks read that hit", stdout);
	if (accesses->shift)
		printf(", estimated from one MiB in %s", units_count(1U << accesses->shift).text);
	fputs(":\n\n", stdout);
	print_table(curves);
	plot_text(stdout, curves);
	print_costs(curves);
	print_conclusion(curves);
}

static json_t *size_json(const struct curves *curves, size_t size)
{
	json_t *ratios = json_object(), *seconds = json_object(), *written = json_object();

	for (enum curve curve = 0; curve < CURVES; curve++) {
		const char *name = curve_name(curve);

		if (!curves_has(curves, curve))
			continue;
		json_object_set_new(ratios, name, json_real(curves->ratios[size][curve]));
		if (curve == CURVE_OPTIMUM)
			continue;
		json_object_set_new(seconds, name, json_real(curves->disk_seconds[size][curve]));
		json_object_set_new(written, name,
				    json_integer((json_int_t)curves->ssd_bytes[size][curve]));
	}
	return json_pack("{sIsososo}", "capacity_blocks", (json_int_t)curves->blocks[size],
			 "read_hit_ratio", ratios, "disk_seconds", seconds, "ssd_bytes_written",
			 written);
}

static int print_json(const struct accesses *accesses, const struct curves *curves)
{
	json_t *sizes = json_array();

	for (size_t i = 0; i < curves->count; i++)
		json_array_append_new(sizes, size_json(curves, i));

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
	json_object_set_new(report, "covered_requests",
			    json_integer((json_int_t)accesses->covered_requests));
	json_object_set_new(report, "uncached_disk_seconds", json_real(curves->uncached_seconds));
	json_object_set_new(report, "lis_unit_bytes",
			    accesses->lis_unit ? json_integer(accesses->lis_unit) : json_null());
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
			  advice->exact, advice->lis_unit, &error))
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
	struct advice advice = { .curves.disk = POLICY_HARD_DISK };

	policy_settings_init(&advice.settings);
	parse_options(&advice, argc, argv);

	int status = advise(&advice, argv[optind]);

	free(advice.accesses.list);
	return status;
}
