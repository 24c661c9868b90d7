#include "target/admin/errand.h"

#include <errno.h>
#include <limits.h>
#include <stdio.h>

#include "target/admin/note.h"

static void start_job(struct errand *errand, struct admin_host *host)
{
	errand->phase = ERRAND_WORKING;
	errand->job.volume = errand->job.kind == CACHE_JOB_SAVE ? NULL : errand->volume;
	cache_start_job(host->cache, &errand->job);
	host->wake(host);
}

static void borrow(struct errand *errand, struct admin_host *host, const char *path,
		   const struct cache_attach_options *options)
{
	errand->result = cache_attach(host->cache, path, options, &errand->volume, &errand->error);
	errand->borrowed = !errand->result;
	errand->phase = errand->result ? ERRAND_DONE : ERRAND_OPENING;
	host->wake(host);
}

static void give_back(struct errand *errand, struct admin_host *host)
{
	errand->phase = errand->borrowed ? ERRAND_CLOSING : ERRAND_DONE;
	if (!errand->borrowed)
		return;
	errand->release = (struct cache_job){ .kind = CACHE_JOB_RELEASE, .volume = errand->volume };
	cache_start_job(host->cache, &errand->release);
	host->wake(host);
}

void errand_start(struct errand *errand, struct admin_host *host, struct volume *volume,
		  enum cache_job_kind kind, bool discard)
{
	struct volume_stats stats;
	char path[PATH_MAX];

	*errand = (struct errand){ .volume = volume, .job = { .kind = kind, .discard = discard } };
	volume_get_stats(volume, &stats);

	bool absent = stats.state == VOLUME_ABSENT;
	bool needs_disk = kind == CACHE_JOB_GROW || (stats.dirty_blocks && !discard);

	if (absent && needs_disk) {
		snprintf(path, sizeof(path), "%s", stats.path);
		borrow(errand, host, path, &(struct cache_attach_options){ .known_only = true });
	} else if (absent && kind == CACHE_JOB_FLUSH) {
		errand->phase = ERRAND_DONE;
	} else {
		start_job(errand, host);
	}
}

void errand_introduce(struct errand *errand, struct admin_host *host, const char *path,
		      const struct cache_attach_options *options, json_t *note)
{
	*errand = (struct errand){ .job.kind = CACHE_JOB_SAVE };
	borrow(errand, host, path, options);
	if (errand->result || !note)
		return;
	errand->result = note_store(host->cache, errand->volume, note, &errand->error);
	if (errand->result)
		give_back(errand, host);
}

bool errand_step(struct errand *errand, struct admin_host *host)
{
	int result;

	switch (errand->phase) {
	case ERRAND_OPENING:
		result = volume_ready(errand->volume, &errand->error);
		if (result == -EINPROGRESS)
			break;
		errand->result = result;
		if (result)
			give_back(errand, host);
		else
			start_job(errand, host);
		break;
	case ERRAND_WORKING:
		if (errand->job.result == -EINPROGRESS)
			break;
		errand->result = errand->job.result;
		errand->error = errand->job.error;
		give_back(errand, host);
		break;
	case ERRAND_CLOSING:
		if (errand->release.result == -EINPROGRESS)
			break;
		if (!errand->result) {
			errand->result = errand->release.result;
			errand->error = errand->release.error;
		}
		errand->phase = ERRAND_DONE;
		break;
	case ERRAND_DONE:
		break;
	}
	return errand->phase == ERRAND_DONE;
}
