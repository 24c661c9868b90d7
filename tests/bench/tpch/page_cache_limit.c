/*
 * page-cache-limit BYTES FOLDER...: makes a big machine look like a small one to a database.
 *
 * It keeps the page cache of the files in the folders to BYTES, writing back and dropping the
 * oldest pages first. A memory cgroup cannot do this at a benchmark's scale, where the server's
 * own processes outweigh its data. On SIGTERM it prints the mean size that it found, and exits.
 * $PAUSE_US is the time between two looks, which cost more as the files grow.
 */
#include <dirent.h>
#include <fcntl.h>
#include <inttypes.h>
#include <limits.h>
#include <signal.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/queue.h>
#include <sys/stat.h>
#include <unistd.h>

#define PAGE 4096
#define DEFAULT_PAUSE_US 1000
#define AGES 4096 /* in rounds; older pages count as this old */

struct file {
	LIST_ENTRY(file) link;
	char path[PATH_MAX];
	uint32_t *arrivals; /* for each page, the round that first saw it cached, or 0 */
	size_t pages;
	uint32_t seen;
};

static LIST_HEAD(, file) files;
static uint32_t round_number;
static size_t pages_by_age[AGES];
static volatile sig_atomic_t stopping;

static void *checked(void *memory)
{
	if (!memory) {
		perror("page-cache-limit");
		exit(1);
	}
	return memory;
}

static struct file *find(const char *path)
{
	struct file *file;

	for (file = LIST_FIRST(&files); file; file = LIST_NEXT(file, link))
		if (strcmp(file->path, path) == 0)
			return file;
	file = checked(calloc(1, sizeof(*file)));
	snprintf(file->path, sizeof(file->path), "%s", path);
	LIST_INSERT_HEAD(&files, file, link);
	return file;
}

static uint32_t age_of(uint32_t arrival)
{
	return round_number - arrival < AGES ? round_number - arrival : AGES - 1;
}

static void note_pages(struct file *file, const unsigned char *cached, size_t pages)
{
	if (pages > file->pages) {
		file->arrivals = checked(reallocarray(file->arrivals, pages, sizeof(uint32_t)));
		memset(file->arrivals + file->pages, 0, (pages - file->pages) * sizeof(uint32_t));
	}
	file->pages = pages;
	file->seen = round_number;
	for (size_t i = 0; i < pages; i++) {
		if (!(cached[i] & 1)) {
			file->arrivals[i] = 0;
			continue;
		}
		if (!file->arrivals[i])
			file->arrivals[i] = round_number;
		pages_by_age[age_of(file->arrivals[i])]++;
	}
}

static void survey_file(const char *path)
{
	int fd = open(path, O_RDONLY);
	void *mapping = MAP_FAILED;
	struct stat status;

	if (fd < 0)
		return;
	if (fstat(fd, &status) == 0 && S_ISREG(status.st_mode) && status.st_size > 0)
		mapping = mmap(NULL, status.st_size, PROT_READ, MAP_SHARED, fd, 0);
	if (mapping != MAP_FAILED) {
		size_t pages = (status.st_size + PAGE - 1) / PAGE;
		unsigned char *cached = checked(malloc(pages));

		if (mincore(mapping, status.st_size, cached) == 0)
			note_pages(find(path), cached, pages);
		free(cached);
		munmap(mapping, status.st_size);
	}
	close(fd);
}

static void survey(const char *folder)
{
	DIR *listing = opendir(folder);
	struct dirent *entry;

	if (!listing)
		return;
	while ((entry = readdir(listing))) {
		char path[PATH_MAX];

		snprintf(path, sizeof(path), "%s/%s", folder, entry->d_name);
		survey_file(path);
	}
	closedir(listing);
}

static bool is_old(const struct file *file, size_t page, uint32_t age)
{
	return page < file->pages && file->arrivals[page] && age_of(file->arrivals[page]) >= age;
}

static void drop_from(const struct file *file, uint32_t age)
{
	int fd = -1;

	for (size_t first = 0; first < file->pages; first++) {
		size_t end = first;

		while (is_old(file, end, age))
			end++;
		if (end == first)
			continue;
		if (fd < 0)
			fd = open(file->path, O_RDONLY);
		if (fd < 0)
			return;
		/* This starts the write-back of dirty pages, which a later round then drops. */
		posix_fadvise(fd, first * PAGE, (end - first) * PAGE, POSIX_FADV_DONTNEED);
		first = end;
	}
	if (fd >= 0)
		close(fd);
}

/* Returns how many pages were cached. */
static size_t trim(size_t allowed)
{
	struct file *file, *next;
	uint32_t too_old = AGES;
	size_t total = 0;

	for (uint32_t age = 0; age < AGES; age++) {
		total += pages_by_age[age];
		/* The newest pages are read-ahead that is still to be used. */
		if (total > allowed && too_old == AGES && age > 0)
			too_old = age;
	}
	for (file = LIST_FIRST(&files); file; file = next) {
		next = LIST_NEXT(file, link);
		if (file->seen != round_number) {
			LIST_REMOVE(file, link);
			free(file->arrivals);
			free(file);
		} else if (too_old < AGES) {
			drop_from(file, too_old);
		}
	}
	return total;
}

static void stop(int signal_number)
{
	(void)signal_number;
	stopping = 1;
}

int main(int argc, char **argv)
{
	size_t allowed = argc > 2 ? strtoull(argv[1], NULL, 10) / PAGE : 0;
	const char *pause = getenv("PAUSE_US");
	uint64_t found = 0;

	if (!allowed) {
		fputs("usage: page-cache-limit BYTES FOLDER...\n", stderr);
		return 2;
	}
	signal(SIGTERM, stop);
	puts("ready");
	fflush(stdout);
	do {
		round_number++;
		memset(pages_by_age, 0, sizeof(pages_by_age));
		for (int i = 2; i < argc; i++)
			survey(argv[i]);
		found += trim(allowed);
		usleep(pause ? strtoul(pause, NULL, 10) : DEFAULT_PAUSE_US);
	} while (!stopping);
	printf("%" PRIu64 "\n", found / round_number * PAGE);
	return 0;
}
