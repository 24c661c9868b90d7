#include "initiator-tools/postgres/temp_files.h"

#include <fcntl.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include "storage/fd.h"

#include "classifier/class.h"
#include "initiator-tools/postgres/hint_limiter.h"
#include "initiator-tools/postgres/settings.h"

#define LEAST_HEADROOM ((int64)256 << 10)
#define MOST_HEADROOM ((int64)32 << 20)

static List *to_push; /* of paths, in the pass's memory */
static int64 push_bytes;
static bool met_any;

/* Headroom must never be what fills a disk. */
static bool has_room(int fd, int64 headroom)
{
	struct statvfs space;

	return fstatvfs(fd, &space) == 0 && space.f_bavail > space.f_blocks / 10 &&
	       space.f_bavail * space.f_frsize > (uint64)headroom * 8;
}

/*
 * A file system picks sectors only when it writes, which is too late to give them a class.
 * Preallocating makes it pick now, and a little ahead, without writing any data.
 */
static void place(const char *path, struct file_facts *facts)
{
	int64 headroom = Min(Max(facts->size, LEAST_HEADROOM), MOST_HEADROOM);
	int fd;

	if (facts->allocated >= facts->size + headroom / 2)
		return;
	fd = open(path, O_WRONLY | O_CLOEXEC);
	if (fd < 0)
		return;
	if (has_room(fd, headroom) &&
	    fallocate(fd, FALLOC_FL_KEEP_SIZE, 0, facts->size + headroom) == 0)
		facts->allocated = facts->size + headroom;
	close(fd);
}

void temp_files_add(const char *path, const struct file_facts *facts)
{
	struct file_facts placed = *facts;

	met_any = true;
	if (settings.temp_files == TEMP_FILES_OFF)
		return;
	if (settings.temp_files != TEMP_FILES_PUSH && lun_takes_ranges(facts->lun)) {
		place(path, &placed);
	} else if (settings.temp_files != TEMP_FILES_RANGE && lun_takes_hints(facts->lun)) {
		to_push = lappend(to_push, pstrdup(path));
		push_bytes += facts->size;
	}
	files_want(path, &placed, CLASS_TEMP);
}

/* Parallel queries keep their files in a folder of their own, one level down. */
static void scan_folder(const char *folder, bool descend)
{
	DIR *listing = AllocateDir(folder);
	struct dirent *entry;

	while (listing && (entry = ReadDirExtended(listing, folder, DEBUG1))) {
		struct file_facts facts;
		char *path;

		if (entry->d_name[0] == '.')
			continue;
		path = psprintf("%s/%s", folder, entry->d_name);
		if (files_examine(path, &facts))
			temp_files_add(path, &facts);
		else if (descend)
			scan_folder(path, false);
	}
	FreeDir(listing);
}

static void push(void)
{
	ListCell *cell;

	limiter_rest_at(CLASS_TEMP);
	foreach(cell, to_push) {
		int fd = open(lfirst(cell), O_RDONLY | O_CLOEXEC);

		if (fd < 0)
			continue;
		/* The owner meets any write error itself, when it reads the file back. */
		(void)sync_file_range(fd, 0, 0, SYNC_FILE_RANGE_WRITE);
		close(fd);
	}
	limiter_rest_at(CLASS_NONE);
}

bool temp_files_scan(void)
{
	ListCell *cell;
	bool result;

	foreach(cell, luns_temp_folders())
		scan_folder(lfirst(cell), true);
	if (to_push && push_bytes >= (int64)settings.push_threshold_kb * 1024)
		push();
	result = met_any;
	to_push = NIL;
	push_bytes = 0;
	met_any = false;
	return result;
}
