#include "backing/stand_in.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "backing/identity/host.h"
#include "backing/io/file.h"
#include "backing/job/job.h"
#include "backing/volume/volume.h"

/* The smallest cache there is, made in memory, and then left with no device. */
static int open_in_memory(int memory, const struct cache_open_options *options,
			  struct cache **opened, struct error *error)
{
	struct cache_format_options smallest = { .blocks = GEOMETRY_MIN_CAPACITY, .force = true };
	char path[64];

	snprintf(path, sizeof(path), "/proc/self/fd/%d", memory);

	int result = cache_format(path, &smallest, error);

	if (!result)
		result = cache_open(path, options, opened, error);
	if (!result)
		device_close(&(*opened)->ssd);
	return result;
}

int stand_in_open(const char *path, const struct cache_open_options *options, struct cache **opened,
		  struct error *error)
{
	char *absolute = file_absolute_path(path);
	int memory = absolute ? memfd_create("dss-stand-in", MFD_CLOEXEC) : -1;
	int result = memory < 0 ? error_set(error, -ENOMEM, "out of memory or descriptors")
				: open_in_memory(memory, options, opened, error);

	if (memory >= 0)
		close(memory);
	if (result) {
		free(absolute);
		return result;
	}
	free((*opened)->path);
	(*opened)->path = absolute;
	(*opened)->failed = true;
	(*opened)->journal.error = -ENODEV;
	return 0;
}

/* Tells the host, on another thread, that a disk goes on without its cache. */
struct departure {
	struct io io;
	struct cache_job *job;
	struct error error;
	char path[];
};

static int note_departure(struct io *io)
{
	struct departure *departure = io->context;

	return host_note_uncached(departure->path, &departure->error);
}

static void departure_noted(struct io *io, int result)
{
	struct departure *departure = io->context;

	departure->job->error = departure->error;
	departure->job->mark = result;
	departure->job->volume->cache->again = true;
	free(departure);
}

static int start_departure(struct cache *cache, struct cache_job *job)
{
	const char *path = volume_path(job->volume);
	size_t size = strlen(path) + 1;
	struct departure *departure = calloc(1, sizeof(*departure) + size);

	if (!departure)
		return error_set(&job->error, -ENOMEM, "no memory to open %s", path);
	memcpy(departure->path, path, size);
	departure->job = job;
	departure->io = (struct io){
		.operation = IO_CALL,
		.call = note_departure,
		.done = departure_noted,
		.context = departure,
	};
	job->mark = STEP_AGAIN;
	cache->queue->operations->start(cache->queue, &departure->io);
	return STEP_NEXT;
}

static int await_departure(struct cache *cache, struct cache_job *job)
{
	(void)cache;
	return (int)job->mark;
}

static void attached(struct cache_job *job, int result)
{
	struct disk_flush *flush = &job->volume->flush;

	job->volume->state = result ? VOLUME_REFUSED : VOLUME_UNCACHED;
	/* A process that was killed may have left writes in the disk's own cache. */
	flush->acknowledged_writes = ++flush->writes;
}

static bool set_text(struct volume *volume, enum disk_record_type type, const char *text)
{
	return !text || !blob_set(&volume->record->fields[type], text, strlen(text));
}

static int open_volume(struct cache *cache, const char *path,
		       const struct cache_attach_options *options, struct volume **opened,
		       struct error *error)
{
	struct device_open_options open_options = { .read_only = options->read_only };
	char identity[DEVICE_IDENTITY_SIZE];
	unsigned int number = 0;

	while (number < CACHE_MAX_VOLUMES && cache->volumes[number])
		number++;

	struct volume *volume = number < CACHE_MAX_VOLUMES ? volume_create(cache, number) : NULL;

	if (!volume)
		return error_set(error, -ENOMEM, "no room for %s", path);

	int result = cache->queue->operations->identify(cache->queue, path, identity, error);

	if (!result &&
	    !(set_text(volume, RECORD_PATH, path) && set_text(volume, RECORD_IDENTITY, identity) &&
	      set_text(volume, RECORD_LABEL, options->label)))
		result = error_set(error, -ENOMEM, "no memory to open %s", path);
	if (!result)
		result = device_open(&volume->disk, cache->queue, path, &open_options, error);
	if (result)
		volume_destroy(volume);
	else
		*opened = volume;
	return result;
}

int stand_in_attach(struct cache *cache, const char *path,
		    const struct cache_attach_options *options, struct volume **opened,
		    struct error *error)
{
	static const job_step steps[] = { start_departure, await_departure, NULL };
	struct volume *volume = NULL;
	struct host_record home;
	int result = open_volume(cache, path, options, &volume, error);

	if (result)
		return result;
	/* With the disk locked, so that no other process can dirty it after this. */
	result = host_check_uncached(path, options->label, cache->path, &home, error);
	if (result) {
		device_close(&volume->disk);
		volume_destroy(volume);
		return result;
	}
	TAILQ_INSERT_TAIL(&cache->open_volumes, volume, open_link);
	volume->disk.ahead = &volume->ahead;
	volume->size = volume->record->size = device_usable_size(&volume->disk);
	volume->read_only = options->read_only;
	volume->state = VOLUME_STARTING;
	volume->attach_job = (struct cache_job){ .volume = volume, .done = attached };
	job_start(cache, &volume->attach_job, steps);
	*opened = volume;
	return 0;
}
