#include "target/plugin/tgt/caller.h"

#include <dirent.h>
#include <sys/socket.h>
#include <sys/un.h>

/* A program runs tgtadm itself, or through a shell. */
#define ANCESTORS 2

extern char mgmt_path[];

/* tgtd makes its own before any other, and the folder is listed in order of number. */
static FILE *open_watch_list(void)
{
	static const char epoll[] = "anon_inode:[eventpoll]";
	DIR *folder = opendir("/proc/self/fd");
	const struct dirent *entry;
	char text[PATH_MAX];
	FILE *list = NULL;

	if (!folder)
		return NULL;

	int descriptor = dirfd(folder);

	while (descriptor >= 0 && !list && (entry = readdir(folder))) {
		if (readlinkat(descriptor, entry->d_name, text, sizeof(text)) !=
			    sizeof(epoll) - 1 ||
		    memcmp(text, epoll, sizeof(epoll) - 1) != 0)
			continue;
		snprintf(text, sizeof(text), "/proc/self/fdinfo/%s", entry->d_name);
		list = fopen(text, "re");
	}
	closedir(folder);
	return list;
}

static bool is_management_connection(int descriptor)
{
	struct sockaddr_un address = { 0 }, peer;
	socklen_t length = sizeof(address), peer_length = sizeof(peer);

	return !getsockname(descriptor, (struct sockaddr *)&address, &length) &&
	       address.sun_family == AF_UNIX &&
	       !strncmp(address.sun_path, mgmt_path, sizeof(address.sun_path)) &&
	       !getpeername(descriptor, (struct sockaddr *)&peer, &peer_length);
}

static uintmax_t number_after(const char *line, const char *key, int base)
{
	const char *found = strstr(line, key);

	return found ? strtoumax(found + strlen(key), NULL, base) : 0;
}

void callers_find(struct callers *callers)
{
	FILE *list = open_watch_list();
	char line[256];

	callers->count = 0;
	if (!list)
		return;
	while (callers->count < CALLERS_MAX && fgets(line, sizeof(line), list)) {
		struct caller caller = {
			.descriptor = (int)number_after(line, "tfd:", 10),
			.answered = number_after(line, "events:", 16) & EPOLLOUT,
			.event = (void *)(uintptr_t)number_after(line, "data:", 16),
		};

		if (caller.event && is_management_connection(caller.descriptor))
			callers->list[callers->count++] = caller;
	}
	fclose(list);
}

/* Returns the process's parent, or 0. */
static pid_t inspect(pid_t process, const char *name_line, bool *found)
{
	char line[256];
	pid_t parent = 0;

	snprintf(line, sizeof(line), "/proc/%d/status", process);

	FILE *status = fopen(line, "re");

	if (!status)
		return 0;
	while (!parent && fgets(line, sizeof(line), status)) {
		*found |= !strcmp(line, name_line);
		parent = (pid_t)number_after(line, "PPid:", 10);
	}
	fclose(status);
	return parent;
}

static bool caller_descends_from(const char *name_line)
{
	struct callers callers;
	bool found = false;

	callers_find(&callers);
	for (size_t i = 0; i < callers.count; i++) {
		struct ucred peer;
		socklen_t length = sizeof(peer);

		if (callers.list[i].answered ||
		    getsockopt(callers.list[i].descriptor, SOL_SOCKET, SO_PEERCRED, &peer, &length))
			continue;
		for (int generation = 0; peer.pid && generation <= ANCESTORS; generation++)
			peer.pid = inspect(peer.pid, name_line, &found);
	}
	return found;
}

bool caller_is_tgt_admin(void)
{
	return caller_descends_from("Name:\ttgt-admin\n");
}

/* The kernel keeps 15 letters of iSCSILogicalUnit. */
bool caller_is_pacemaker(void)
{
	return caller_descends_from("Name:\tiSCSILogicalUni\n");
}
