/* dss-hint file: range classes for files, folders and partitions. */
#include <errno.h>
#include <fcntl.h>
#include <fts.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "classifier/class.h"
#include "classifier/ranges.h"
#include "common/cli.h"
#include "common/clock.h"
#include "common/macros.h"
#include "common/progress.h"
#include "common/units.h"
#include "initiator-tools/cli/arguments.h"
#include "initiator-tools/dss-hint/commands.h"
#include "initiator-tools/hint/hint.h"

/* "dss-hint" in ASCII. Every run is one owner, so a later run can change what an earlier set. */
#define OWNER UINT64_C(0x6473732d68696e74)
#define DEFAULT_LEASE_SECONDS 86400

static const char help[] =
	"usage: dss-hint file --class NAME [OPTION]... PATH...\n"
	"Gives a class to the sectors that files occupy now. A folder means every file below it\n"
	"on its file system; a partition means all of it. Run it again after files have grown,\n"
	"or their volume has been moved.\n"
	"\n"
	"  --class NAME     temp, random1 to random5, sequential, evict, update or 10 to 31;\n"
	"                   none clears\n"
	"  --lease TIME     how long all of dss-hint's leased ranges on the LUN last from now\n"
	"                   (default 1 day, at most 7)\n"
	"  --permanent      have the target store the ranges instead\n"
	"  --reads-only     leave writes to the target's own judgement\n"
	"  --scanned        treat sequential streams in the files as sequential\n" URL_HELP
	"  --json           report as JSON\n"
	"\n"
	"Examples:\n"
	"  dss-hint file --class random1 --permanent /srv/index.db\n"
	"  dss-hint file --class sequential --lease 2h /srv/archive\n"
	"  dss-hint file --class none /dev/sdb    # clears the whole disk's\n";

struct job {
	unsigned int class, flags, lease_seconds;
	bool permanent, noticed;
	char *url;
	json_t *report; /* or NULL */
	struct hint_volume *volume;
	dev_t device; /* of `volume` */
	struct hint_extents extents;
	uint64_t files;
	int status;
};

static void fail(struct job *job, const char *path, const char *cause)
{
	job->status = cli_fail("%s: %s", path, cause);
}

static void map_file(struct job *job, const char *path)
{
	struct error error;
	int fd = open(path, O_RDONLY | O_NONBLOCK | O_CLOEXEC);

	if (fd < 0) {
		fail(job, path, strerror(errno));
		return;
	}
	/* Data still in the page cache gets its place only when it is written out. */
	sync_file_range(fd, 0, 0, SYNC_FILE_RANGE_WRITE);
	if (hint_map(job->volume, fd, &job->extents, &error))
		fail(job, path, error.message);
	else
		job->files++;
	close(fd);
}

static void map_tree(struct job *job, char *path)
{
	FTS *tree = fts_open((char *[]){ path, NULL },
			     FTS_PHYSICAL | FTS_COMFOLLOW | FTS_XDEV | FTS_NOCHDIR, NULL);
	struct progress progress;

	if (!tree) {
		fail(job, path, strerror(errno));
		return;
	}
	progress_start(&progress, "Mapping files", PROGRESS_ITEMS);
	for (const FTSENT *entry; (entry = fts_read(tree));) {
		int kind = entry->fts_info;

		if (kind == FTS_DNR || kind == FTS_ERR || kind == FTS_NS)
			fail(job, entry->fts_path, strerror(entry->fts_errno));
		else if (kind == FTS_F ||
			 (entry->fts_level == FTS_ROOTLEVEL && S_ISBLK(entry->fts_statp->st_mode)))
			map_file(job, entry->fts_path);
		progress_update(&progress, job->files, 0);
	}
	progress_finish(&progress);
	fts_close(tree);
}

static int apply(struct job *job, struct error *error)
{
	bool clearing = job->class == CLASS_NONE;
	unsigned int class = clearing ? CLASS_NONE : job->class | job->flags;
	int result = 0;

	if (job->permanent || clearing)
		result = hint_set(job->volume, &job->extents, class, HINT_PERMANENT, error);
	/* A leased range would hide the permanent one. */
	if (!result)
		result = hint_set(job->volume, &job->extents, job->permanent ? CLASS_NONE : class,
				  job->lease_seconds, error);
	return result;
}

static void report(struct job *job, const char *path)
{
	const struct hint_extents *extents = &job->extents;
	uint64_t bytes;
	size_t ranges = hint_count_ranges(job->volume, extents, &bytes);

	if (extents->unplaced)
		cli_warn("%s: %s has no sectors of its own yet and was left out", path,
			 units_size(extents->unplaced).text);
	if (job->report) {
		json_array_append_new(job->report,
				      json_pack("{s:s, s:I, s:I, s:I, s:I}", "path", path, "files",
						(json_int_t)job->files, "ranges",
						(json_int_t)ranges, "bytes", (json_int_t)bytes,
						"unplaced_bytes", (json_int_t)extents->unplaced));
		return;
	}
	printf("%s: %s in %zu range%s ", path, units_size(bytes).text, ranges,
	       ranges == 1 ? "" : "s");
	if (job->class == CLASS_NONE)
		printf("cleared\n");
	else if (job->permanent)
		printf("is %s until cleared\n", class_name(job->class));
	else
		printf("is %s for %s\n", class_name(job->class),
		       units_duration(job->lease_seconds * NS_PER_SECOND).text);
}

/* Paths on one file system share a handle, and with it a login. */
static int open_volume(struct job *job, const char *path, struct error *error)
{
	struct stat status;

	if (stat(path, &status))
		return error_set(error, -ENOENT, "%s", strerror(errno));

	dev_t device = S_ISBLK(status.st_mode) ? status.st_rdev : status.st_dev;

	if (job->volume && device == job->device)
		return 0;
	hint_close(job->volume);
	job->volume = NULL;
	job->device = device;

	int result = hint_open(path, job->url, &job->volume, error);

	if (!result)
		hint_set_owner(job->volume, OWNER);
	return result;
}

static void classify(struct job *job, char *path)
{
	struct error error;

	if (open_volume(job, path, &error)) {
		fail(job, path, error.message);
		return;
	}

	const struct hint_routes *routes = hint_routes(job->volume);

	if (routes->foreign) {
		if (!job->noticed)
			cli_warn("hints skipped: %s", routes->ranges.why.message);
		job->noticed = true;
		return;
	}
	if (!routes->ranges.works) {
		fail(job, path, routes->ranges.why.message);
		return;
	}
	job->files = job->extents.count = job->extents.unplaced = 0;
	map_tree(job, path);
	if (apply(job, &error))
		fail(job, path, error.message);
	else
		report(job, path);
}

static unsigned int parse_lease(const char *text)
{
	uint64_t ns = cli_duration("--lease", text);

	if (ns < NS_PER_SECOND || ns > RANGE_MAX_LEASE_MS * NS_PER_MS)
		cli_misuse("--lease: '%s' is not from 1 second to 7 days; see --permanent", text);
	return ns / NS_PER_SECOND;
}

static void parse_options(struct job *job, int argc, char **argv)
{
	static const struct option options[] = {
		{ "class", required_argument, NULL, 'c' },
		{ "lease", required_argument, NULL, 'l' },
		{ "permanent", no_argument, NULL, 'p' },
		{ "reads-only", no_argument, NULL, 'r' },
		{ "scanned", no_argument, NULL, 's' },
		{ "url", required_argument, NULL, 'u' },
		{ "json", no_argument, NULL, 'j' },
		{ 0 },
	};

	for (int option; (option = cli_next_option(argc, argv, "", options, help)) != -1;) {
		if (option == 'c') {
			job->class = arguments_class("--class", optarg);
		} else if (option == 'l') {
			job->lease_seconds = parse_lease(optarg);
		} else if (option == 'p') {
			job->permanent = true;
		} else if (option == 'r' || option == 's') {
			job->flags |= option == 'r' ? HINT_READS_ONLY : HINT_SCANNED;
		} else if (option == 'u') {
			free(job->url);
			job->url = arguments_take_url(optarg);
		} else if (!job->report) {
			job->report = json_array();
		}
	}
	arguments_expect_paths(argc, argv, -1, "PATH");
	if (job->class == CLASS_COUNT)
		cli_misuse("give the class with --class NAME");
	if (job->permanent && job->lease_seconds)
		cli_misuse("give --lease or --permanent, not both");
	if (!job->lease_seconds)
		job->lease_seconds = DEFAULT_LEASE_SECONDS;
}

int command_file(int argc, char **argv)
{
	struct job job = { .class = CLASS_COUNT };

	parse_options(&job, argc, argv);
	for (int i = optind; i < argc; i++)
		classify(&job, argv[i]);
	if (job.report)
		arguments_print_json(json_pack("{s:s, s:o}", "class", class_name(job.class),
					       "paths", job.report));
	hint_extents_free(&job.extents);
	hint_close(job.volume);
	free(job.url);
	return job.status;
}
