#include "backing/identity/host.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

#include "backing/evidence/fingerprint.h"
#include "backing/identity/verdict.h"
#include "backing/io/file.h"
#include "common/clock.h"

#define KEEP_SECONDS (UINT64_C(90) * 24 * 3600)

/* One pass over the records. */
struct record_search {
	const struct host_record *disk; /* with an empty uuid if it has no cache */
	struct host_evidence *evidence;
	int best, changed, result;
};

static bool is_same_disk(const struct host_record *disk, const struct host_record *record)
{
	return !strcmp(disk->identity, record->identity);
}

static bool is_same_cache(const struct host_record *disk, const struct host_record *record)
{
	return !strcmp(disk->uuid, record->uuid);
}

static struct disk_facts facts_of(const struct host_record *record)
{
	return (struct disk_facts){ record->identity, record->path, record->label,
				    .size = record->size, .modified_ns = record->modified_ns };
}

static bool is_blank(const struct host_record *disk)
{
	int descriptor = open(disk->path, O_RDONLY | O_NONBLOCK | O_CLOEXEC);

	if (descriptor < 0)
		return true;

	bool blank = fingerprints_read_as_blank(descriptor, disk->size);

	close(descriptor);
	return blank;
}

/* A mere resemblance counts only while the cache is there, so that leftovers block nothing. */
static bool resembles_dirty(const struct host_record *disk, const struct host_record *record)
{
	struct disk_facts facts = facts_of(disk);
	struct disk_facts original = facts_of(record);

	/* It is first asked with the worst assumed, since finding out touches devices. */
	original.gone = true;
	if (record->state != HOST_DIRTY || is_same_disk(disk, record) ||
	    !verdict_resembles(&facts, &original) ||
	    !file_may_lead_to(record->cache_path, record->cache_identity))
		return false;
	original.gone = !file_may_lead_to(record->path, record->identity);
	facts.blank = !original.gone && is_blank(disk);
	return verdict_resembles(&facts, &original);
}

static void copy_absolute(char *to, const char *path)
{
	char *absolute = path ? file_absolute_path(path) : NULL;

	snprintf(to, PATH_MAX, "%s", absolute ? absolute : "");
	free(absolute);
}

static void measure(struct host_record *disk, const char *path)
{
	struct stat status;

	if (stat(path, &status))
		return;
	if (S_ISBLK(status.st_mode)) {
		int descriptor = open(path, O_RDONLY | O_NONBLOCK | O_CLOEXEC);

		if (descriptor < 0)
			return;
		status.st_size = lseek(descriptor, 0, SEEK_END);
		close(descriptor);
	} else {
		disk->modified_ns = status.st_mtim.tv_sec * NS_PER_SECOND + status.st_mtim.tv_nsec;
	}
	disk->size = status.st_size > 0 ? status.st_size - status.st_size % 512 : 0;
}

/* A disk that cannot be found has no identity, and only its path. */
static void describe(struct host_record *disk, const char *path, const char *label,
		     const char *cache_path)
{
	*disk = (struct host_record){ 0 };
	file_identify(NULL, path, disk->identity, NULL);
	copy_absolute(disk->path, path);
	copy_absolute(disk->cache_path, cache_path);
	snprintf(disk->label, sizeof(disk->label), "%s", label ? label : "");
}

static void weigh(struct host_record *record, void *context)
{
	struct record_search *search = context;
	const struct host_record *disk = search->disk;
	int weight = 0;

	if (is_same_disk(disk, record) && record->state == HOST_DIRTY)
		weight = record->overtaken ? 4 : 5;
	else if (resembles_dirty(disk, record))
		weight = 3;
	else if (is_same_disk(disk, record) && !strcmp(disk->cache_path, record->cache_path))
		weight = 2;
	else if (is_same_disk(disk, record) && record->state == HOST_CLEAN)
		weight = 1;
	if (weight > search->best) {
		search->best = weight;
		search->evidence->other = *record;
	}
}

int host_check_uncached(const char *path, const char *label, const char *missing_cache,
			struct host_record *home, struct error *error)
{
	struct host_record disk;
	struct host_evidence evidence = { 0 };
	struct record_search search = { &disk, .evidence = &evidence };

	describe(&disk, path, label, missing_cache);
	measure(&disk, path);
	host_record_each(weigh, &search);
	*home = evidence.other;

	struct disk_facts facts = facts_of(&disk);
	int result = verdict_without_cache(&facts, search.best ? home : NULL,
					   missing_cache ? disk.cache_path : NULL, error);

	if (home->state != HOST_CLEAN && home->state != HOST_DIRTY)
		home->cache_path[0] = '\0';
	return result;
}

static void change(struct record_search *search, struct host_record *record, enum host_state state)
{
	record->state = state;

	int result = host_record_write(record);

	search->changed++;
	if (result)
		search->result = result;
}

static void bypass(struct host_record *record, void *context)
{
	struct record_search *search = context;

	if (record->state == HOST_CLEAN && is_same_disk(search->disk, record) &&
	    !is_same_cache(search->disk, record))
		change(search, record, HOST_BYPASSED);
}

int host_note_moved(const struct host_record *disk)
{
	struct record_search search = { .disk = disk };

	host_record_each(bypass, &search);
	return search.result;
}

static int explain(int result, const char *path, struct error *error)
{
	return error_set(
		error, result,
		"cannot update the host's record of %s: %s; make room in the state folder, or make it writable",
		path, strerror(-result));
}

int host_note_uncached(const char *path, struct error *error)
{
	struct host_record disk;

	describe(&disk, path, NULL, NULL);

	int result = host_note_moved(&disk);

	return result ? explain(result, path, error) : 0;
}

static bool is_at_cache(const struct host_record *disk, const struct host_record *record)
{
	return !strcmp(disk->cache_path, record->cache_path) ||
	       file_may_lead_to(disk->cache_path, record->cache_identity);
}

static bool is_named(const struct host_record *disk, const struct host_record *record)
{
	return is_same_disk(disk, record) || !strcmp(disk->path, record->path);
}

static void discard(struct host_record *record, void *context)
{
	struct record_search *search = context;

	if (record->state == HOST_DIRTY && is_named(search->disk, record) &&
	    is_at_cache(search->disk, record))
		change(search, record, HOST_DISCARDED);
}

int host_discard(const char *path, const char *cache_path, struct error *error)
{
	struct host_record disk;
	struct record_search search = { .disk = &disk };

	describe(&disk, path, NULL, cache_path);
	host_record_each(discard, &search);
	return search.result ? explain(search.result, path, error) : search.changed;
}

static void discard_if_formatted(struct host_record *record, void *cache_identity)
{
	/* A copy of the old cache may turn up, so the record stays. */
	if (record->state <= HOST_DIRTY && !strcmp(record->cache_identity, cache_identity))
		change(&(struct record_search){ 0 }, record,
		       record->state == HOST_DIRTY ? HOST_DISCARDED : HOST_BYPASSED);
}

void host_note_formatted(const char *cache_identity)
{
	char identity[DEVICE_IDENTITY_SIZE];

	snprintf(identity, sizeof(identity), "%s", cache_identity);
	host_record_each(discard_if_formatted, identity);
}

static bool has_expired(const struct host_record *record)
{
	return record->state != HOST_DIRTY &&
	       record->written_at + KEEP_SECONDS < (uint64_t)time(NULL) &&
	       !file_may_lead_to(record->path, record->identity);
}

static void gather(struct host_record *record, void *context)
{
	const struct record_search *search = context;
	struct host_evidence *evidence = search->evidence;

	bool elsewhere = record->state == HOST_DIRTY && !is_same_cache(search->disk, record);

	if (elsewhere && is_same_disk(search->disk, record) &&
	    (!evidence->has_other || evidence->other.overtaken)) {
		evidence->has_other = true;
		evidence->other = *record;
	}
	if (elsewhere && resembles_dirty(search->disk, record)) {
		evidence->has_similar = true;
		evidence->similar = *record;
	}
	if (!is_same_disk(search->disk, record) && has_expired(record))
		host_record_remove(record);
}

void host_gather(const struct host_record *disk, struct host_evidence *evidence)
{
	evidence->has_own = host_record_read(&evidence->own, disk->uuid, disk->identity);
	evidence->has_other = false;
	evidence->has_similar = false;
	host_record_each(gather, &(struct record_search){ disk, .evidence = evidence });
}

struct audit {
	struct host_record named;
	const struct host_audit *question;
	struct error *error;
	int result;
};

static void audit_record(struct host_record *record, void *context)
{
	struct audit *audit = context;
	const struct host_audit *question = audit->question;
	struct disk_facts named = facts_of(&audit->named);
	uint64_t serial;

	if (record->state != HOST_DIRTY || audit->result ||
	    (question->disk && !is_named(&audit->named, record)))
		return;

	bool known = !strcmp(record->uuid, question->uuid) &&
		     question->find_serial(question->context, record->identity, &serial);

	/* A cache that was at this path counts only while its disk is there to be misread. */
	if (known ? record->serial > serial
		  : is_at_cache(&audit->named, record) &&
			    file_may_lead_to(record->path, record->identity))
		audit->result =
			verdict_refuse_forgotten(record->path, question->cache_path, audit->error);
	else if (!known && !record->overtaken && is_same_disk(&audit->named, record))
		audit->result = verdict_without_cache(&named, record, NULL, audit->error);
}

int host_audit(const struct host_audit *question, struct error *error)
{
	struct audit audit = { .question = question, .error = error };

	if (question->disk)
		describe(&audit.named, question->disk, NULL, NULL);
	copy_absolute(audit.named.cache_path, question->cache_path);
	host_record_each(audit_record, &audit);
	return audit.result;
}
