/*
 * hitratio synthetic BLOCKS SEED
 * hitratio blind|detect|classed TRACE BLOCKS...
 *
 * Prints a line of JSON for each workload and size, with the score of every policy and of ARC.
 * `blind` takes every request for a random one, `detect` finds streams as the target does, and
 * `classed` also keeps the trace's classes.
 */
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "classifier/resolver.h"
#include "common/cli.h"
#include "common/trace/trace.h"
#include "tests/policy/replay.h"

static void print_score(const char *name, struct score score)
{
	printf(", \"%s\": {\"percent\": %.4f, \"seconds\": %.6f, \"ssd_writes\": %" PRIu64 "}",
	       name, score_percent(score), score.seconds, score.ssd_writes);
}

static void report(const struct workload_recipe *recipe, const struct workload *workload,
		   uint32_t capacity)
{
	printf("{\"name\": \"%s\", \"description\": \"%s\", \"classed\": %s, \"blocks\": %u",
	       recipe->name, recipe->description, recipe->classed ? "true" : "false", capacity);
	print_score("arc", replay_arc(workload, capacity));
	for (enum policy_kind kind = 0; kind < POLICY_KINDS; kind++)
		print_score(policy_kind_name(kind),
			    replay_policy(workload, kind, CACHE_SCANS_ON, capacity));
	if (recipe->classed)
		print_score("eager",
			    replay_policy(workload, POLICY_ADAPTIVE, CACHE_SCANS_EAGER, capacity));
	puts("}");
}

static void add_request(struct workload *workload, struct resolver *resolver,
			const struct trace_record *record, bool classed)
{
	bool write = record->operation == TRACE_WRITE, discard = record->operation == TRACE_UNMAP;
	struct cdb_command command = {
		.kind = write ? CDB_WRITE : CDB_READ,
		.lba = record->offset / 512,
		.blocks = (uint32_t)(record->length / 512),
		.group = classed && !record->guessed ? record->io_class : CLASS_NONE,
	};
	struct resolution found =
		discard ? (struct resolution){ 0 } : resolver_classify(resolver, &command, 0);

	for (uint64_t number = record->offset / 4096;
	     number * 4096 < record->offset + record->length; number++)
		workload_add(workload,
			     (struct step){ number, found.io_class, record->volume, write,
					    found.source == CLASS_FROM_DETECTION, discard });
}

static int load(struct workload *workload, const char *mode, const char *path, struct error *error)
{
	struct trace_reader *reader;
	struct trace_record record;
	struct resolver resolver;
	int result = trace_open(path, &reader, error);

	if (result)
		return result;
	resolver_init(&resolver, 512);
	resolver.detect = strcmp(mode, "blind") != 0;
	while ((result = trace_read(reader, &record, error)) > 0)
		if (record.operation <= TRACE_UNMAP)
			add_request(workload, &resolver, &record, strcmp(mode, "classed") == 0);
	trace_close(reader);
	return result;
}

static void report_synthetic(uint32_t capacity, uint64_t seed)
{
	for (const struct workload_recipe *recipe = workload_recipes; recipe->name; recipe++) {
		struct workload workload = workload_generate(recipe, capacity, seed);

		report(recipe, &workload, capacity);
		free(workload.steps);
	}
}

int main(int argc, char **argv)
{
	struct workload workload = { 0 };
	struct error error;

	if (argc < 4)
		cli_misuse(
			"expected 'synthetic BLOCKS SEED' or 'blind|detect|classed TRACE BLOCKS...'");
	if (strcmp(argv[1], "synthetic") == 0) {
		report_synthetic(cli_number("BLOCKS", argv[2], 100, 1 << 20),
				 cli_number("SEED", argv[3], 0, UINT64_MAX));
		return cli_finish(CLI_OK);
	}

	struct workload_recipe recipe = { argv[1], "", strcmp(argv[1], "classed") == 0, NULL };
	int result = load(&workload, argv[1], argv[2], &error);

	for (int i = 3; !result && i < argc; i++)
		report(&recipe, &workload, cli_number("BLOCKS", argv[i], 1, 1 << 28));
	free(workload.steps);
	return cli_finish(result ? cli_fail("%s", error.message) : CLI_OK);
}
