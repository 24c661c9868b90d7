#include <inttypes.h>
#include <stdlib.h>

#include "common/cli.h"
#include "target/dssadm/client.h"
#include "target/dssadm/commands.h"
#include "target/dssadm/fields.h"

static const char help[] =
	"usage: dssadm check SSD [--discard] [--json]\n"
	"Verifies every cached block and, if the cache is not being served, both copies of its\n"
	"metadata. Repairs what has another copy and lists what has none. Exits 1 while anything is\n"
	"lost. Lost sectors read as MEDIUM ERROR until they are written again. Writes that a\n"
	"disk's failed flush may have lost are listed too: they make its hosts' flushes fail.\n\n"
	"  --discard  accept the loss: lost sectors then read as the older data on their disk, and a\n"
	"             cache with lost metadata opens again\n"
	"  --json     print the findings as JSON\n\n"
	"Examples:\n"
	"  dssadm check /dev/nvme0n1\n";

static int compare_runs(const void *left, const void *right)
{
	const json_t *first = *(json_t *const *)left;
	const json_t *second = *(json_t *const *)right;
	int order = strcmp(field_text(first, "disk"), field_text(second, "disk"));

	return order ? order
		     : (field_number(first, "offset") > field_number(second, "offset")) -
			       (field_number(first, "offset") < field_number(second, "offset"));
}

/* The engine lists runs block by block, in the SSD's order. */
static void sort_and_merge(json_t *findings)
{
	json_t *runs = json_object_get(findings, "lost");
	size_t count = json_array_size(runs);
	json_t **sorted = calloc(count + 1, sizeof(void *));
	json_t *last = NULL;

	if (!sorted)
		return;

	json_t *merged = json_array();

	for (size_t i = 0; i < count; i++)
		sorted[i] = json_array_get(runs, i);
	qsort(sorted, count, sizeof(void *), compare_runs);
	for (size_t i = 0; i < count; i++) {
		uint64_t length = field_number(last, "length");
		uint64_t joined = length + field_number(sorted[i], "length");

		if (last && !strcmp(field_text(last, "disk"), field_text(sorted[i], "disk")) &&
		    field_number(last, "offset") + length == field_number(sorted[i], "offset")) {
			json_integer_set(json_object_get(last, "length"), (json_int_t)joined);
		} else {
			last = sorted[i];
			json_array_append(merged, last);
		}
	}
	free(sorted);
	json_object_set_new(findings, "lost", merged);
}

static void print_count(const json_t *findings, const char *key, const char *meaning)
{
	if (field_number(findings, key))
		printf("%s: %s\n", meaning, units_count(field_number(findings, key)).text);
}

static void print_findings(const json_t *findings, bool discarded)
{
	uint64_t unlisted = field_number(findings, "lost_bytes");
	json_t *run;
	size_t index;

	printf("Checked %s: %s cached, %s of it dirty\n", field_text(findings, "path"),
	       field_blocks(findings, "cached_blocks").text,
	       field_blocks(findings, "dirty_blocks").text);
	print_count(findings, "damaged_clean_blocks", "Damaged clean blocks, dropped with no loss");
	print_count(findings, "mended_metadata_blocks", "Metadata blocks mended from their copy");
	print_count(json_object_get(findings, "mirror"), "mended_blocks",
		    "Blocks mended from the other member");
	print_count(findings, "torn_blocks", "Unflushed writes undone by a power cut");
	print_count(findings, "lost_metadata_blocks",
		    "Metadata blocks lost, so that any disk may be out of date anywhere");
	json_array_foreach(json_object_get(findings, "lost"), index, run) {
		printf("%s: %s, %" PRIu64 " bytes at byte %" PRIu64 "\n",
		       discarded ? "Given up" : "Lost", field_text(run, "disk"),
		       field_number(run, "length"), field_number(run, "offset"));
		unlisted -= field_number(run, "length");
	}
	if (unlisted)
		printf("And %s more, too scattered to list\n", units_size(unlisted).text);
	if (!field_number(findings, "lost_bytes") &&
	    !field_number(findings, "lost_metadata_blocks"))
		puts("Nothing is lost");
}

int check_main(int argc, char **argv)
{
	static const struct option flags[] = {
		{ "discard", no_argument, NULL, 'd' },
		{ "json", no_argument, NULL, 'j' },
		{ 0 },
	};
	bool discard = false;
	bool json = false;
	int option;

	while ((option = cli_next_option(argc, argv, "", flags, help)) != -1) {
		discard |= option == 'd';
		json |= option == 'j';
	}
	cli_expect_operands(argc, argv, 1, 1, "SSD");

	json_t *request = request_new("check", NULL);

	json_object_set_new(request, "discard", json_boolean(discard));

	json_t *findings = client_call(argv[optind], request, "Checking");

	if (!findings)
		return CLI_FAILED;
	sort_and_merge(findings);
	if (json)
		print_json(findings);
	else
		print_findings(findings, discard);

	bool lost = field_number(findings, "lost_bytes") && !discard;

	json_decref(findings);
	fflush(stdout);
	return lost ? cli_fail(
			      "data is lost; write it again from a backup, or accept that with --discard")
		    : CLI_OK;
}
