#include "backing/identity/verdict.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>

#define FORGET_AFTER_SECONDS (UINT64_C(7) * 24 * 3600)

static bool same(const char *left, const char *right)
{
	return *left && !strcmp(left, right);
}

static bool starts_with(const char *text, const char *prefix)
{
	return !strncmp(text, prefix, strlen(prefix));
}

static bool same_file_name(const char *left, const char *right)
{
	const char *left_name = strrchr(left, '/');
	const char *right_name = strrchr(right, '/');

	return left_name && right_name && !strcmp(left_name, right_name);
}

bool verdict_is_only_a_name(const char *identity)
{
	return starts_with(identity, "name:") || starts_with(identity, "path:") ||
	       starts_with(identity, "dm/name:");
}

/* How strongly a disk with an unknown identity suggests that it stands for a remembered one. */
enum likeness {
	UNLIKE,
	SAME_SIZE,
	SAME_SIZE_AND_GONE,
	SAME_FILE_NAME,
	SAME_TIME, /* mv and cp -p keep it */
	SAME_LABEL,
	SAME_PATH,
};

static enum likeness likeness(const struct disk_facts *disk, const struct disk_facts *volume)
{
	if (volume->busy)
		return UNLIKE;
	if (same(disk->path, volume->path))
		return SAME_PATH;
	if (same(disk->label, volume->label) && disk->size >= volume->size)
		return SAME_LABEL;
	if (disk->size != volume->size)
		return UNLIKE;
	if (disk->modified_ns && disk->modified_ns == volume->modified_ns)
		return SAME_TIME;
	if (!volume->gone)
		return SAME_SIZE;
	return same_file_name(disk->path, volume->path) ? SAME_FILE_NAME : SAME_SIZE_AND_GONE;
}

/* A known disk may take any name, unless that puts it in the place of another that is wanted. */
static int check_not_swapped(const struct volume_question *question, const struct disk_facts *known,
			     struct error *error)
{
	const struct disk_facts *disk = &question->disk;

	if (question->adopt || same(disk->path, known->path) || same(disk->label, known->label))
		return 0;
	for (size_t i = 0; i < question->count; i++) {
		const struct disk_facts *other = &question->volumes[i];

		if (other == known || other->busy || !same(disk->path, other->path))
			continue;
		if (question->known_only || other->dirty ||
		    (known->dirty && same(disk->label, other->label)))
			return error_set(
				error, -EXDEV,
				"%s is the disk that %s knows as %s: two disks have swapped names; name them by /dev/disk/by-id, or 'dssadm attach --adopt' this one at its new name",
				disk->path, question->cache, known->path);
	}
	return 0;
}

/* 0 for a volume that cannot be meant. Dirty data that has lost its disk is the usual reason. */
static unsigned int adoption_rank(const struct volume_question *question,
				  const struct disk_facts *volume)
{
	enum likeness like = likeness(&question->disk, volume);
	bool orphaned = volume->dirty && volume->gone;

	if (question->adopt_from)
		return !volume->busy && same(question->adopt_from, volume->path) ? 1 + orphaned : 0;
	if (like == UNLIKE)
		return 0;
	if (orphaned && like >= SAME_FILE_NAME)
		return 2 * SAME_PATH + like;
	/* A tie with a clean volume at this path, since either may be meant. */
	return orphaned ? SAME_PATH : like;
}

static int choose_adopted(const struct volume_question *question, struct volume_choice *choice,
			  struct error *error)
{
	unsigned int best = 0;

	for (size_t i = 0; i < question->count; i++) {
		unsigned int rank = adoption_rank(question, &question->volumes[i]);

		if (rank >= best)
			choice->index = rank > best ? (int)i : -1;
		if (rank > best)
			best = rank;
	}
	if (choice->index >= 0)
		return 0;
	return error_set(
		error, -ENOENT,
		"cannot tell which disk of %s to adopt %s as; add --from with the path that 'dssadm stats' shows for it",
		question->cache, question->disk.path);
}

static int check_not_a_stand_in(const struct volume_question *question, struct error *error)
{
	const struct disk_facts *disk = &question->disk;

	for (size_t i = 0; i < question->count; i++) {
		const struct disk_facts *volume = &question->volumes[i];
		enum likeness like = volume->dirty ? likeness(disk, volume) : UNLIKE;

		if (like == SAME_PATH)
			return error_set(
				error, -EXDEV,
				"%s is not the disk that %s knows at this path (%" PRIu64
				" dirty blocks); put that disk back, 'dssadm attach --adopt' this one as a copy of it, or 'dssadm detach --discard' it",
				disk->path, question->cache, volume->dirty);
		if (like >= SAME_FILE_NAME && volume->gone)
			return error_set(
				error, -EXDEV,
				"%s may be the missing disk %s, for which %s has %" PRIu64
				" dirty blocks; if so 'dssadm attach --adopt' it, or else 'dssadm detach --discard' the missing one",
				disk->path, volume->path, question->cache, volume->dirty);
	}
	return 0;
}

/* How readily a volume gives its place to the new disk. 0 is not at all. */
static unsigned int dispensability(const struct volume_question *question,
				   const struct disk_facts *volume)
{
	if (volume->busy || volume->dirty)
		return 0;
	if (same(question->disk.path, volume->path))
		return 4;
	if (volume->gone && same(question->disk.label, volume->label))
		return 3;
	if (volume->gone && (question->full || volume->idle_seconds >= FORGET_AFTER_SECONDS))
		return 2;
	return question->full;
}

static int choose_place(const struct volume_question *question, struct volume_choice *choice,
			struct error *error)
{
	unsigned int best = 0;
	uint64_t longest = 0;

	for (size_t i = 0; i < question->count; i++) {
		const struct disk_facts *volume = &question->volumes[i];
		unsigned int rank = dispensability(question, volume);

		if (rank > best || (rank && rank == best && volume->idle_seconds > longest)) {
			choice->index = (int)i;
			choice->recycled = true;
			best = rank;
			longest = volume->idle_seconds;
		}
	}
	if (best || !question->full)
		return 0;
	return error_set(
		error, -ENOSPC,
		"%s has reached its limit of disks, and each is in use or has dirty data; 'dssadm detach' one",
		question->cache);
}

/* Does `adopt_from` name the disk's own record? Dirty data that has lost its disk comes first. */
static bool adopts_itself(const struct volume_question *question, const struct disk_facts *known)
{
	for (size_t i = 0; i < question->count && !known->dirty; i++)
		if (adoption_rank(question, &question->volumes[i]) > 1)
			return false;
	return same(question->adopt_from, known->path);
}

int verdict_choose_volume(const struct volume_question *question, struct volume_choice *choice,
			  struct error *error)
{
	*choice = (struct volume_choice){ .index = -1, .displaced = -1 };
	for (size_t i = 0; i < question->count; i++) {
		const struct disk_facts *known = &question->volumes[i];

		if (!same(question->disk.identity, known->identity))
			continue;
		if (!question->adopt_from || adopts_itself(question, known)) {
			choice->index = (int)i;
			return check_not_swapped(question, known, error);
		}
		if (known->dirty || known->busy)
			return error_set(
				error, -EEXIST,
				"%s is a disk of %s in its own right; 'dssadm detach' it first",
				question->disk.path, question->cache);
		choice->displaced = (int)i;
	}
	if (question->adopt)
		return choose_adopted(question, choice, error);

	int result = check_not_a_stand_in(question, error);

	if (result)
		return result;
	if (question->known_only)
		return error_set(error, -ENOENT,
				 "%s is not a disk of %s; 'dssadm stats' lists them",
				 question->disk.path, question->cache);
	return choose_place(question, choice, error);
}

static int refuse_incomplete(const char *path, const struct host_record *record,
			     struct error *error)
{
	return error_set(
		error, -ESTALE,
		"%s may lack dirty data that is in the cache %s; serve it with that cache or 'dssadm detach' it from that, with --discard if the data is lost",
		path, record->cache_path);
}

static int refuse_copy(const char *path, const struct host_record *original, struct error *error)
{
	return error_set(
		error, -EXDEV,
		"%s may be a copy of %s, which has dirty data in the cache %s; if so 'dssadm attach --adopt' it there, or else 'dssadm flush' that disk, or 'dssadm detach --discard' it",
		path, original->path, original->cache_path);
}

static int refuse_two_caches(const struct trust_question *question, struct error *error)
{
	return error_set(
		error, -ESTALE,
		"%s has dirty data both in %s and in the cache %s, and only one can be current; 'dssadm detach --discard' it from the one that is out of date",
		question->disk.path, question->cache, question->other->cache_path);
}

int verdict_refuse_forgotten(const char *path, const char *cache, struct error *error)
{
	return error_set(
		error, -ESTALE,
		"%s had dirty data in %s, which has since been exchanged, wiped or rolled back; bring that cache back, or give the data up with 'dssadm detach --discard'",
		path, cache);
}

static int refuse_conflict(const struct trust_question *question, const char *cause,
			   struct error *error)
{
	return error_set(
		error, -ESTALE,
		"%s %s %s, which has %" PRIu64
		" dirty blocks for it; 'dssadm attach --adopt' lays them over this disk, and 'dssadm detach --discard' gives them up",
		question->disk.path, cause, question->cache, question->dirty);
}

/* The host has seen a later state of this cache than the SSD holds. */
static bool is_rolled_back(const struct trust_question *question)
{
	return question->own && question->own->serial > question->serial;
}

static bool shows_change(const struct trust_question *question)
{
	return question->content == CONTENT_DIFFERS || question->stamp == STAMP_WRITTEN;
}

/* Under a mere name, it may be another disk that differs. */
bool verdict_is_overtaken(const struct trust_question *question)
{
	return question->dirty && shows_change(question) &&
	       !verdict_is_only_a_name(question->disk.identity);
}

/* Why the disk is not as the cache left it, worded for refuse_conflict(), or NULL. */
static const char *find_change(const struct trust_question *question)
{
	const struct host_record *own = question->own;

	if (is_rolled_back(question))
		return "has moved on since this old image of its cache";
	if (own && (own->state == HOST_BYPASSED || own->state == HOST_DISCARDED) &&
	    own->serial == question->serial)
		return "was served without its cache";
	if (shows_change(question))
		return "is another disk, or was written without its cache";
	if (question->stamp == STAMP_OTHER_DEVICE && question->content != CONTENT_MATCHES &&
	    verdict_is_only_a_name(question->disk.identity))
		return "has no serial number, and may not be the disk that is known to";
	return NULL;
}

/* Whether the disk's own record leaves room for it to hold another disk's data by now. */
static bool may_be_another(const struct trust_question *question)
{
	return question->is_new ||
	       (question->stamp != STAMP_UNTOUCHED &&
		(verdict_is_only_a_name(question->disk.identity) || find_change(question)));
}

/* The disk has changed since the other cache had it, and not since this one did. */
static bool is_later_than(const struct trust_question *question, const struct host_record *other)
{
	return other->overtaken && !question->is_new && !find_change(question) &&
	       (question->stamp == STAMP_UNTOUCHED || question->content == CONTENT_MATCHES);
}

/* Whether the host's records show that dirty data for the disk is somewhere else. */
static int check_nothing_missing(const struct trust_question *question, struct error *error)
{
	const struct host_record *other = question->other;
	const char *path = question->disk.path;

	if (question->successor)
		return error_set(
			error, -ESTALE,
			"the cache %s was replaced by %s; name that one in cache=, or format this one anew",
			question->cache, question->successor);
	if (other && !is_later_than(question, other)) {
		if (same(other->cache_path, question->cache))
			return verdict_refuse_forgotten(path, question->cache, error);
		return question->dirty ? refuse_two_caches(question, error)
				       : refuse_incomplete(path, other, error);
	}
	if (question->similar && may_be_another(question) && !(question->adopt && question->dirty))
		return refuse_copy(path, question->similar, error);
	if (is_rolled_back(question) && question->own->state == HOST_DIRTY && !question->adopt)
		return verdict_refuse_forgotten(path, question->cache, error);
	return 0;
}

/* A disk without a serial number takes its dirty data's claim along to whatever name it gets. */
static bool may_be_renamed(const struct trust_question *question,
			   const struct volume_candidate *candidate)
{
	if (!verdict_is_only_a_name(question->disk.identity) ||
	    !verdict_is_only_a_name(candidate->facts.identity) ||
	    candidate->facts.size != question->disk.size || candidate->content == CONTENT_DIFFERS)
		return false;
	if (!question->is_new && question->content == CONTENT_MATCHES &&
	    question->stamp != STAMP_OTHER_DEVICE)
		return false;
	if (candidate->content == CONTENT_MATCHES || candidate->stamp == STAMP_UNTOUCHED ||
	    candidate->stamp == STAMP_WRITTEN)
		return true;
	/* With nothing to compare, it takes a sign that names have moved. */
	return candidate->stamp == STAMP_UNKNOWN &&
	       (question->is_new ? candidate->facts.gone : find_change(question) != NULL);
}

/* A disk with data under the LUN of a dirty one, such as a copy or a snapshot that lacks that. */
static bool takes_lun_of(const struct disk_facts *disk, const struct disk_facts *original)
{
	return !disk->blank && same(disk->label, original->label) && disk->size == original->size;
}

static bool may_be_copy(const struct trust_question *question,
			const struct volume_candidate *candidate)
{
	if (candidate->facts.gone && candidate->content != CONTENT_DIFFERS &&
	    likeness(&question->disk, &candidate->facts) >= SAME_TIME)
		return true;
	return question->is_new && takes_lun_of(&question->disk, &candidate->facts);
}

/* Whether dirty data that this cache has for another disk may be meant for this one. */
static int check_candidates(const struct trust_question *question, struct error *error)
{
	/* Adopting a clean volume is no word on another's dirty data. */
	if ((question->adopt && question->dirty) || !may_be_another(question))
		return 0;
	for (size_t i = 0; i < question->candidate_count; i++) {
		const struct volume_candidate *candidate = &question->candidates[i];

		if (may_be_renamed(question, candidate))
			return error_set(
				error, -EXDEV,
				"%s has no serial number, and may be the disk that was %s, for which %s has %" PRIu64
				" dirty blocks; give that disk its name back, 'dssadm attach --adopt --from' that name, or 'dssadm detach --discard' it",
				question->disk.path, candidate->facts.path, question->cache,
				candidate->facts.dirty);
		if (may_be_copy(question, candidate))
			return error_set(
				error, -EXDEV,
				"%s may be a copy of the disk that was %s, for which %s has %" PRIu64
				" dirty blocks; if so 'dssadm attach --adopt --from' that name, or else 'dssadm flush' that disk, or 'dssadm detach --discard' it",
				question->disk.path, candidate->facts.path, question->cache,
				candidate->facts.dirty);
	}
	return 0;
}

int verdict_trust(const struct trust_question *question, struct error *error)
{
	const struct host_record *own = question->own;
	int result = check_nothing_missing(question, error);

	if (!result)
		result = check_candidates(question, error);
	if (result)
		return result;
	if (question->is_new)
		return TRUST_NOTHING;
	if (own && own->state == HOST_DISCARDED && own->serial >= question->serial &&
	    !question->adopt)
		return TRUST_NOTHING;
	if (question->disk.size < question->recorded_size && !question->dirty)
		return TRUST_NOTHING;

	const char *change = find_change(question);

	if (change && question->dirty && !question->adopt)
		return refuse_conflict(question, change, error);
	if (change || (question->adopt && question->stamp != STAMP_UNTOUCHED))
		return TRUST_SUSPECT;
	return question->stamp == STAMP_UNTOUCHED ? TRUST_ALL : TRUST_AFTER_CHECK;
}

int verdict_without_cache(const struct disk_facts *disk, const struct host_record *record,
			  const char *missing_cache, struct error *error)
{
	const char *path = disk->path;

	if (record && record->state == HOST_DIRTY)
		return same(disk->identity, record->identity)
			       ? refuse_incomplete(path, record, error)
			       : refuse_copy(path, record, error);
	if (missing_cache && !(record && same(record->cache_path, missing_cache)))
		return error_set(
			error, -ENOENT,
			"nothing shows that %s is whole without %s; bring that cache back, or format a new one and check what is on the disk",
			path, missing_cache);
	return 0;
}

/* Such as /dev/loop0 or /dev/sdb, which go to whichever device comes first. */
static bool is_named_by_kernel(const char *path)
{
	return starts_with(path, "/dev/") && !strchr(path + strlen("/dev/"), '/');
}

bool verdict_resembles(const struct disk_facts *disk, const struct disk_facts *original)
{
	struct disk_facts telling = *original;

	if (is_named_by_kernel(original->path))
		telling.path = "";
	return takes_lun_of(disk, original) || (original->gone && disk->size >= original->size &&
						likeness(disk, &telling) >= SAME_TIME);
}
