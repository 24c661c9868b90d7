/*
 * For the benchmark of the disks' queues.
 *   cache_contend SEED DRIVES SECONDS [KEY=VALUE]... VOLUME,CLASS,KIND,BYTES,DEPTH,PER_SECOND...
 * KIND is "scan" or "random". A KEY is a setting of the cache, or "weight" for that of volume 0.
 * Prints a JSON array with each load's results. State is kept under the current folder.
 */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "classifier/class.h"
#include "tests/engine/contention.h"

static uint32_t number(const char *text)
{
	return text ? strtoul(text, NULL, 10) : 0;
}

static bool parse_load(char *text, struct host_load *load)
{
	*load = (struct host_load){ .volume = (int)number(strsep(&text, ",")) };

	int io_class = text ? class_parse(strsep(&text, ",")) : -1;

	load->io_class = io_class;
	load->sequential = text && !strcmp(strsep(&text, ","), "scan");
	load->length = number(strsep(&text, ","));
	load->depth = number(strsep(&text, ","));
	load->per_second = number(text);
	return io_class >= 0 && load->length && load->volume < RIG_VOLUMES;
}

static bool set(struct rig *rig, char *text)
{
	const char *key = strsep(&text, "=");

	if (strcmp(key, "weight") != 0)
		return !rig_set(rig, key, text);
	volume_set_share(rig->volumes[0], &(struct disk_share){ .weight = number(text) });
	return true;
}

int main(int argc, char **argv)
{
	struct host_load loads[CONTENTION_HOSTS];
	unsigned int count = 0;

	if (argc < 5 || number(argv[2]) - 1 >= CONTENTION_DRIVES)
		return 2;

	struct contention *contention = contention_create(number(argv[1]), number(argv[2]));

	for (int i = 4; i < argc; i++) {
		bool valid = false;

		if (strchr(argv[i], '='))
			valid = set(contention_rig(contention), argv[i]);
		else if (count < CONTENTION_HOSTS)
			valid = parse_load(argv[i], &loads[count++]);
		if (!valid) {
			fprintf(stderr, "cache_contend: cannot use %s\n", argv[i]);
			return 2;
		}
	}
	contention_run(contention, loads, count, number(argv[3]));
	for (unsigned int i = 0; i < count; i++)
		printf("%c{\"bytes_per_second\": %.0f, \"requests_per_second\": %.1f, "
		       "\"median_ns\": %" PRIu64 ", \"p99_ns\": %" PRIu64 "}\n",
		       i ? ',' : '[', loads[i].bytes_per_second, loads[i].requests_per_second,
		       loads[i].median_ns, loads[i].p99_ns);
	puts("]");
	contention_destroy(contention);
	return 0;
}
