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
	cache_fail_quietly(*opened, -ENODEV);
	return 0;
}

/* Tells the host, on another thread, that a disk goes on without its cache. */
struct departure {
	struct io io;
	struct cache_job *job;
	struct error error;
	char identity[DEVICE_IDENTITY_SIZE];
	char path[];
};

static int note_departure(struct io *io)
{
	struct departure *departure = io->context;
	int result = tag_check_others(&departure->job->volume->disk, "", departure->identity,
				      departure->path, &departure->error);

	return result ? result : host_note_uncached(departure->path, &departure->error);
}

static void departure_noted(struct io *io, int result)
{
	struct departure *departure = io->context;

	departure->job->error = departure->error;
	departure->job->outcome = result;
	cache_wake(departure->job->volume->cache);
	free(departure);
}

static int start_departure(struct cache_job *job)
{
	const char *path = volume_path(job->volume);
	size_t size = strlen(path) + 1;
	struct departure *departure = calloc(1, sizeof(*departure) + size);

	if (!departure)
		return error_set(&job->error, -ENOMEM, "no memory to open %s", path);
	memcpy(departure->path, path, size);
	snprintf(departure->identity, sizeof(departure->identity), "%s",
		 blob_text(&job->volume->record->fields[RECORD_IDENTITY]));
	departure->job = job;

	job->outcome = STEP_AGAIN;
	io_start_call(job->cache->queue, &departure->io, note_departure, departure_noted,
		      departure);
	return STEP_NEXT;
}

static void attached(struct cache_job *job, int result)
{

	volume_set_state(job->volume, result ? VOLUME_REFUSED : VOLUME_UNCACHED);
	/* A process that was killed may have left writes in the disk's own cache. */
	disk_flush_count_write(&job->volume->flush, true);
}

int stand_in_attach(struct cache *cache, const char *path,
		    const struct cache_attach_options *options, struct volume **opened,
		    struct error *error)
{
	static const job_step steps[] = { start_departure, job_return_outcome, NULL };
	struct device_open_options open_options = { .read_only = options->read_only };
	struct disk_names names = { .path = (char *)path, .label = (char *)options->label };
	struct host_record home;
	int result = device_reach(cache->queue, path, error);

	if (!result)
		result = cache->queue->operations->identify(cache->queue, path, names.identity,
							    error);
	if (result)
		return result;

	struct volume *volume = volume_add(cache, &names);

	if (!volume)
		return error_set(error, -ENOMEM, "no room for %s", path);
	result = device_open(&volume->disk, cache->queue, path, &open_options, error);
	/* With the disk locked, so that no other process can dirty it after this. */
	if (!result)
		result = host_check_uncached(path, options->label, cache->path, &home, error);
	if (result) {
		device_close(&volume->disk);
		volume_destroy(volume);
		return result;
	}
	volume_open(volume, options->read_only);
	volume->record->size = volume->size;
	volume->attach_job = (struct cache_job){ .volume = volume, .done = attached };
	job_start(cache, &volume->attach_job, steps);
	*opened = volume;
	return 0;
}
