#include "initiator-tools/postgres/wal_files.h"

#include <fcntl.h>
#include <sys/inotify.h>
#include <unistd.h>

#include "access/xlog.h"
#include "access/xlog_internal.h"

#include "classifier/class.h"
#include "initiator-tools/postgres/files.h"

/* A segment has this name while it is filled with zeros, which commits may be waiting for. */
#define UNFINISHED_PREFIX "xlogtemp."

static int events = PGINVALID_SOCKET;

pgsocket wal_files_watch(void)
{
	events = inotify_init1(IN_NONBLOCK | IN_CLOEXEC);
	if (events < 0 || inotify_add_watch(events, XLOGDIR, IN_CREATE | IN_MOVED_TO) < 0)
		ereport(LOG, errmsg("pg_dss: new WAL segments may go a second without a class: "
				    "cannot watch " XLOGDIR ": %m"));
	return events;
}

static bool take_events(void)
{
	char buffer[4096];
	bool any = false;

	while (events >= 0 && read(events, buffer, sizeof(buffer)) > 0)
		any = true;
	return any;
}

/* A file system picks sectors only when it writes, which is too late to give them a class. */
static void place(const char *path, struct file_facts *facts)
{
	int fd = open(path, O_WRONLY | O_CLOEXEC);

	if (fd < 0)
		return;
	if (fallocate(fd, FALLOC_FL_KEEP_SIZE, 0, wal_segment_size) == 0)
		facts->allocated = Max(facts->allocated, wal_segment_size);
	close(fd);
}

void wal_files_want(bool rescan)
{
	struct dirent *entry;
	DIR *listing;

	if (!take_events() && !rescan)
		return;
	listing = AllocateDir(XLOGDIR);
	while ((entry = ReadDirExtended(listing, XLOGDIR, DEBUG1))) {
		bool unfinished =
			strncmp(entry->d_name, UNFINISHED_PREFIX, strlen(UNFINISHED_PREFIX)) == 0;
		char *path = psprintf(XLOGDIR "/%s", entry->d_name);
		struct file_facts facts;

		if (!(unfinished || IsXLogFileName(entry->d_name)) ||
		    !files_examine(path, &facts) || !lun_takes_ranges(facts.lun))
			continue;
		if (unfinished || facts.allocated < wal_segment_size)
			place(path, &facts);
		files_want(path, &facts, CLASS_UPDATE);
	}
	FreeDir(listing);
}
