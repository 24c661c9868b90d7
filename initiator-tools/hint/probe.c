#include "initiator-tools/hint/probe.h"

#include <errno.h>
#include <fcntl.h>
#include <fts.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/macros.h"
#include "initiator-tools/hint/volume.h"

#define READ_SIZE 4096
#define MOST_READS 16
#define MOST_ENTRIES 2000 /* of a folder's tree, in the search for a file to read */
#define LARGE_ENOUGH (1 << 20)
#define QUIET_US 50000
#define LEASE_SECONDS 60

/* What is read: blocks of the device itself, or of a file on it. */
struct sample {
	int fd;
	bool is_file;
	uint64_t offsets[MOST_READS];
	unsigned int count;
};

/* The counters of all the volume's LUNs together. */
struct tally {
	uint64_t reads[CLASS_COUNT], all_reads;
	uint64_t by_source[CLASS_SOURCES];
};

static int take_tally(struct hint_volume *volume, struct tally *tally, struct error *error)
{
	*tally = (struct tally){ 0 };
	for (size_t i = 0; i < volume->member_count; i++) {
		struct vendor_page page;
		int result = member_read_page(&volume->members[i], &page, error);

		if (result)
			return result;
		for (size_t class = 0; class < CLASS_COUNT; class ++) {
			tally->reads[class] += page.classes[class].read_requests;
			tally->all_reads += page.classes[class].read_requests;
		}
		for (size_t source = 0; source < CLASS_SOURCES; source++)
			tally->by_source[source] += page.requests_by_source[source];
	}
	return 0;
}

/* Spread over the whole length, each at another place within its part, so as to meet every stripe.
 */
static uint64_t spread(uint64_t length, unsigned int index)
{
	uint64_t blocks = length / READ_SIZE, part = MAX(blocks / MOST_READS, 1);

	return (index * part + index * UINT64_C(2654435761) % part) * READ_SIZE;
}

static bool sample_device(const struct hint_volume *volume, struct sample *sample)
{
	const struct disk *top = &volume->stack.top;

	*sample = (struct sample){ .fd = open(top->node, O_RDONLY | O_DIRECT | O_CLOEXEC) };
	if (sample->fd < 0)
		return false;
	for (; sample->count < MIN(MOST_READS, top->length / READ_SIZE); sample->count++)
		sample->offsets[sample->count] = top->start + spread(top->length, sample->count);
	return true;
}

/* The first large file that can be read, or else the largest. -1 if there is none. */
static int open_some_file(const char *path)
{
	char *root = strdup(path);
	FTS *tree = root ? fts_open((char *[]){ root, NULL },
				    FTS_PHYSICAL | FTS_COMFOLLOW | FTS_XDEV | FTS_NOCHDIR, NULL)
			 : NULL;
	const FTSENT *entry;
	off_t best_size = READ_SIZE - 1;
	int best = -1;

	for (int seen = 0;
	     tree && seen < MOST_ENTRIES && best_size < LARGE_ENOUGH && (entry = fts_read(tree));
	     seen++) {
		if (entry->fts_info != FTS_F)
			continue;

		off_t size = MIN(entry->fts_statp->st_size, entry->fts_statp->st_blocks * 512);
		int fd = size > best_size ? open(entry->fts_path, O_RDONLY | O_DIRECT | O_CLOEXEC)
					  : -1;

		if (fd < 0)
			continue;
		if (best >= 0)
			close(best);
		best = fd;
		best_size = size;
	}
	if (tree)
		fts_close(tree);
	free(root);
	return best;
}

/* Holes and preallocated space are read without asking the disk, so it takes only data. */
static bool sample_file(const char *path, struct sample *sample)
{
	struct stat status;

	*sample = (struct sample){ .fd = open_some_file(path), .is_file = true };
	if (sample->fd < 0)
		return false;
	for (unsigned int i = 0; i < MOST_READS && !fstat(sample->fd, &status); i++) {
		off_t offset = (off_t)spread(status.st_size, i);

		if (offset + READ_SIZE <= status.st_size &&
		    lseek(sample->fd, offset, SEEK_DATA) == offset)
			sample->offsets[sample->count++] = offset;
	}
	if (!sample->count)
		close(sample->fd);
	return sample->count;
}

/* The device reaches every LUN, but on a thin volume only a file's blocks are sure to exist. */
static bool choose_sample(const struct hint_volume *volume, const char *path, struct sample *sample)
{
	if (*volume->stack.unplaceable.message)
		return sample_file(path, sample) || sample_device(volume, sample);
	return sample_device(volume, sample) || sample_file(path, sample);
}

static int read_sample(const struct sample *sample, struct error *error)
{
	_Alignas(READ_SIZE) char block[READ_SIZE];

	for (unsigned int i = 0; i < sample->count; i++)
		if (pread(sample->fd, block, sizeof(block), (off_t)sample->offsets[i]) < 0)
			return error_set(error, -errno, "a read failed: %s", strerror(errno));
	return 0;
}

static int read_with_hint(struct hint_volume *volume, const struct sample *sample,
			  unsigned int class, struct error *error)
{
	int base = hint_base_priority(), result = hint_set_thread_class(base, class);

	(void)volume;
	if (result)
		return error_set(error, result, "cannot set the I/O priority: %s",
				 strerror(-result));
	result = read_sample(sample, error);
	hint_set_thread_class(base, CLASS_NONE);
	return result;
}

static int map_sample(struct hint_volume *volume, const struct sample *sample,
		      struct hint_extents *extents, struct error *error)
{
	int result = 0;

	/* Data still in the page cache gets its place only when it is written out. */
	for (unsigned int i = 0; i < sample->count && sample->is_file; i++)
		sync_file_range(sample->fd, (off_t)sample->offsets[i], READ_SIZE,
				SYNC_FILE_RANGE_WRITE);
	for (unsigned int i = 0; i < sample->count && !result; i++)
		result = sample->is_file
				 ? hint_map_part(sample->fd, sample->offsets[i], READ_SIZE, extents,
						 error)
				 : hint_extents_append(extents,
						       sample->offsets[i] - volume->stack.top.start,
						       READ_SIZE, error);
	return result;
}

static int read_in_range(struct hint_volume *volume, const struct sample *sample,
			 unsigned int class, struct error *error)
{
	struct hint_extents extents = { 0 };
	int result = map_sample(volume, sample, &extents, error);

	if (!result)
		result = hint_set(volume, &extents, class | HINT_READS_ONLY, LEASE_SECONDS, error);
	if (!result)
		result = read_sample(sample, error);
	hint_replace(volume, NULL, 0, LEASE_SECONDS, NULL);
	hint_extents_free(&extents);
	return result;
}

struct trial {
	enum class_source source;
	uint8_t classes[HINT_LAST_REQUEST_CLASS]; /* in the order of preference */
	int (*read)(struct hint_volume *volume, const struct sample *sample, unsigned int class,
		    struct error *error);
	const char *suspect;
};

/* The classes that displace least. */
static const struct trial request_trial = {
	CLASS_FROM_DURATION_LIMIT,
	{ CLASS_RANDOM5, CLASS_RANDOM4, CLASS_SEQUENTIAL, CLASS_RANDOM2, CLASS_RANDOM1,
	  CLASS_TEMP },
	read_with_hint,
	"a layer on the way drops hints",
};

/* The classes that win over other owners' ranges. */
static const struct trial range_trial = {
	CLASS_FROM_RANGE,
	{ CLASS_TEMP, CLASS_RANDOM1, CLASS_RANDOM2, CLASS_RANDOM4, CLASS_RANDOM5 },
	read_in_range,
	"the data is not where its layout says; as root, run dss-hint setup again",
};

/* Leaves the latest counters in `now`. */
static int find_unused_class(struct hint_volume *volume, const struct trial *trial,
			     struct tally *now, struct error *error)
{
	struct tally earlier;
	int result = take_tally(volume, &earlier, error);

	usleep(QUIET_US);
	if (!result)
		result = take_tally(volume, now, error);
	if (result)
		return result;
	for (const uint8_t *class = trial->classes; *class; class ++)
		if (now->reads[*class] == earlier.reads[*class])
			return *class;
	return error_set(error, -EBUSY, "other reads are arriving in every class");
}

/* Returns how many reads arrived in their class, or an error if the trial proves nothing. */
static int run_trial(struct hint_volume *volume, const struct trial *trial,
		     const struct sample *sample, struct error *error)
{
	struct tally before = { 0 }, after = { 0 };
	int class = find_unused_class(volume, trial, &before, error);
	int result = class < 0 ? class : trial->read(volume, sample, class, error);

	if (!result)
		result = take_tally(volume, &after, error);
	if (result)
		return result;

	uint64_t by_route = after.by_source[trial->source] - before.by_source[trial->source];
	uint64_t arrived = MIN(after.reads[class] - before.reads[class], by_route);
	struct disk_session session;

	if (arrived >= sample->count)
		return (int)sample->count;
	if (after.all_reads - before.all_reads < sample->count ||
	    !disk_find_session(volume->members[0].disks->paths, &session))
		return error_set(error, -ENODATA,
				 "the test reads may have been answered before they reached a LUN");
	if (trial->source == CLASS_FROM_RANGE && class != CLASS_TEMP && by_route >= sample->count)
		return error_set(error, -EBUSY, "other ranges outrank the test's");
	return (int)arrived;
}

/* `sample` is NULL if nothing can be read. */
static void try_route(struct hint_volume *volume, const struct trial *trial,
		      const struct sample *sample, struct probe_result *result)
{
	struct hint_route *route = &result->route;
	struct error error = {
		"nothing here can be read; name a file with data, or run this as root"
	};

	if (!route->works)
		return;

	int arrived = sample ? run_trial(volume, trial, sample, &error) : -ENOENT;

	if (arrived == -EIO) {
		*route = (struct hint_route){ .why = error };
		return;
	}
	if (arrived < 0) {
		error_set(&route->why, 0, "%s (not checked: %s)", route->why.message,
			  error.message);
		return;
	}
	result->sent = sample->count;
	result->arrived = arrived;
	/* Reads that fall on other disks never arrive, and the route's detail says so already. */
	if (result->arrived < result->sent && !route->partly &&
	    volume->member_count == volume->stack.member_count) {
		route->works = route->partly = arrived;
		error_set(&route->why, 0, "%s", trial->suspect);
	}
	error_set(&route->why, 0, "%s (%u of %u test reads arrived in their class)",
		  route->why.message, result->arrived, result->sent);
}

/* A read of such a disk would wait for a path, perhaps for ever. */
static const struct disk *find_cut_off(const struct stack *stack)
{
	for (size_t i = 0; i < stack->member_count; i++) {
		const struct stack_member *member = &stack->members[i];
		size_t down = 0;

		while (down < member->path_count && !disk_is_up(&member->paths[down]))
			down++;
		if (down && down == member->path_count)
			return &member->disk;
	}
	return NULL;
}

void probe_routes(struct hint_volume *volume, const char *path, struct probe_result *per_request,
		  struct probe_result *ranges)
{
	const struct disk *cut_off = find_cut_off(&volume->stack);
	struct sample sample;

	if (cut_off) {
		*ranges = (struct probe_result){ 0 };
		error_set(&ranges->route.why, 0,
			  "every path to %s is down; check the target and the network",
			  cut_off->name);
		*per_request = *ranges;
		return;
	}
	*per_request = (struct probe_result){ .route = volume->routes.per_request };
	*ranges = (struct probe_result){ .route = volume->routes.ranges };
	if (!per_request->route.works && !ranges->route.works)
		return;

	bool readable = choose_sample(volume, path, &sample);

	/* An inherited hint would outrank the ranges. */
	hint_set_thread_class(hint_base_priority(), CLASS_NONE);
	try_route(volume, &request_trial, readable ? &sample : NULL, per_request);
	try_route(volume, &range_trial, readable ? &sample : NULL, ranges);
	if (readable)
		close(sample.fd);
}

bool probe_lun(struct hint_volume *volume, size_t index, struct probe_lun *lun)
{
	if (index >= volume->member_count)
		return false;

	struct member *member = &volume->members[index];
	struct error ignored;

	lun->disk = &member->disks->disk;
	lun->paths = member->disks->paths;
	lun->path_count = member->disks->path_count;
	/* A LUN that has just failed to connect would only make the caller wait once more. */
	lun->answered = (member->path || *volume->stack.unplaceable.message) &&
			!member_read_page(member, &lun->page, &ignored);
	return true;
}
