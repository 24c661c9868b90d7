#include "backing/mirror/assemble.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "backing/mirror/search.h"
#include "backing/mirror/witness.h"

#define RETRY_MS 10

static void swap(struct assembly *assembly)
{
	struct candidate *first = assembly->first;

	assembly->first = assembly->second;
	assembly->second = first;
}

static enum label_verdict compare_labels(const struct assembly *assembly)
{
	if (!assembly->second->member)
		return LABELS_FIRST_LEADS;
	return label_compare(&assembly->first->label, &assembly->second->label);
}

/* Leaves the leader first, and says whether the second is as good. */
static int find_members(struct assembly *assembly, bool *agree)
{
	int result = search_second(assembly);
	enum label_verdict verdict = compare_labels(assembly);

	if (!result && assembly->options->choose) {
		if (verdict == LABELS_SPLIT || verdict == LABELS_FIRST_LEADS)
			return 0;
		return error_set(assembly->error, -EALREADY,
				 "%s has every write that %s has, so there is nothing to choose",
				 assembly->second->member->path, assembly->first->member->path);
	}
	/* The leader may have a new partner, of which the named one has not heard. */
	if (!result && verdict == LABELS_SECOND_LEADS) {
		const struct label *label = &assembly->first->label;
		const struct label_member *entry = &assembly->second->label.members[label->self];
		bool replaced = entry->id != label->members[label->self].id;

		/* A crash may have kept the host from hearing of that. */
		if (replaced && assembly->mirror->has_witness && !assembly->options->read_only)
			witness_note_stale(label->members[label->self].id);
		swap(assembly);
		if (replaced) {
			candidate_release(assembly->second);
			result = search_second(assembly);
		}
		verdict = compare_labels(assembly);
	}
	if (result)
		return result;
	if (verdict == LABELS_SPLIT)
		return error_set(
			assembly->error, -ESTALE,
			"%s and %s have each gone on alone, and each may have writes that the other lacks; run 'dssadm mirror choose' on the one to keep",
			assembly->first->member->path, assembly->second->member->path);
	*agree = verdict == LABELS_AGREE;
	if (verdict == LABELS_SECOND_LEADS ||
	    (*agree && assembly->second->label.generation > assembly->first->label.generation))
		swap(assembly);
	return 0;
}

static int check_trust(const struct assembly *assembly, const struct candidate *candidate)
{
	const struct label *label = &candidate->label;
	const char *path = candidate->member->path;
	const char *other = label->members[!label->self].path;

	if (!label_is_whole(label))
		return error_set(assembly->error, -ESTALE,
				 "%s is an unfinished copy of %s; bring that back", path, other);
	if (assembly->mirror->has_witness && !assembly->options->choose &&
	    witness_is_stale(label->members[label->self].id))
		return error_set(
			assembly->error, -ESTALE,
			"%s has missed writes that went to %s; bring that back, or give them up with 'dssadm mirror choose %s'",
			path, *other ? other : "the other member", path);
	return 0;
}

/* A path that still leads to the device is kept, since it may be the more stable name. */
static void note_place(const struct assembly *assembly, const struct candidate *candidate)
{
	struct label_member *entry = &assembly->mirror->label.members[candidate->label.self];
	const struct member *member = candidate->member;

	if (!search_leads_to(assembly, entry->path, member->identity))
		memcpy(entry->path, member->path, sizeof(entry->path));
	memcpy(entry->identity, member->identity, sizeof(entry->identity));
}

static void enlist(const struct assembly *assembly, struct candidate *candidate)
{
	struct mirror *mirror = assembly->mirror;

	note_place(assembly, candidate);
	candidate->member->mirror = mirror;
	candidate->member->lags = candidate->label.generation < mirror->label.generation;
	mirror->members[candidate->label.self] = candidate->member;
	candidate->member = NULL;
}

static void go_alone(const struct assembly *assembly)
{
	struct mirror *mirror = assembly->mirror;
	unsigned int index = !mirror->label.self;
	struct label_member *entry = &mirror->label.members[index];

	if (entry->state == MEMBER_NONE)
		return;
	if (assembly->second->member) {
		note_place(assembly, assembly->second);
		mirror_expel(mirror, index, HEALTH_STALE, "has missed writes");
	} else {
		if (assembly->is_copy)
			*entry = (struct label_member){ .state = MEMBER_OUT };
		mirror->found_alone = entry->state == MEMBER_CURRENT;
		if (search_is_hung(assembly, entry->path))
			mirror_expel(mirror, index, HEALTH_FAILED, "is hung");
		else
			mirror_expel(mirror, index, HEALTH_MISSING, "is missing or unreadable");
	}
	/* Also if it was out already: this host may not have heard of that. */
	mirror->stale_id = entry->id;
}

static int take_superblock(struct assembly *assembly, bool agree, struct superblock *superblock)
{
	struct candidate *best = assembly->first;
	struct candidate *other = assembly->second;

	if (agree && !other->damage &&
	    (best->damage || other->superblock.generation > best->superblock.generation)) {
		best = assembly->second;
		other = assembly->first;
	}
	if (best->damage)
		return error_set(
			assembly->error, best->damage,
			"%s: both superblocks are damaged; its dirty blocks cannot be found",
			best->member->path);
	*superblock = best->superblock;
	best->superblock = (struct superblock){ 0 };
	if (agree) {
		superblock->damaged_copies += other->damage ? 2 : other->superblock.damaged_copies;
		assembly->mirror->superblocks_differ =
			superblock->damaged_copies ||
			superblock->generation != other->superblock.generation;
	}
	return 0;
}

static int choose_members(struct assembly *assembly, bool *agree)
{
	int result = search_first(assembly);

	if (result || !assembly->first->member)
		return result ? result : -ENODEV;
	if (assembly->first->labelled) {
		result = find_members(assembly, agree);
		if (!result && !*agree)
			result = check_trust(assembly, assembly->first);
	} else {
		struct label *label = &assembly->first->label;

		memcpy(label->uuid, assembly->first->superblock.uuid, sizeof(label->uuid));
		label->members[0].id = label_random();
		label->members[0].state = MEMBER_CURRENT;
	}
	return result;
}

/* True if there were hung members, and they have answered. */
static bool await_hung(struct mirror *mirror, bool forever)
{
	if (!mirror->retired)
		return false;
	for (unsigned int ms = 0; forever || ms < MIRROR_GRACE_SECONDS * 1000; ms += RETRY_MS) {
		if (mirror_close_retired(mirror))
			return true;
		usleep(RETRY_MS * 1000);
	}
	return false;
}

static int assemble(struct assembly *assembly, struct superblock *superblock)
{
	struct mirror *mirror = assembly->mirror;
	bool agree = false;
	int result = choose_members(assembly, &agree);

	/* A silent member is waited for, unless the cache can do without it. */
	if (await_hung(mirror, result != 0)) {
		candidate_release(assembly->first);
		candidate_release(assembly->second);
		assembly->waits = true;
		agree = false;
		result = choose_members(assembly, &agree);
	}
	if (!result)
		result = take_superblock(assembly, agree, superblock);
	if (result)
		return result;
	mirror->label = assembly->first->label;
	mirror->labelled = assembly->first->labelled || superblock->mirrored;
	mirror->device->size = superblock->geometry.size;
	enlist(assembly, assembly->first);
	if (agree)
		enlist(assembly, assembly->second);
	else
		go_alone(assembly);
	if (!agree)
		mirror_end_opening(mirror);
	mirror->labels_due = false;
	if (assembly->options->mirror_path && !mirror_has_two(mirror))
		mirror_log(
			mirror,
			"mirror=%s has no effect, since this cache has one SSD; 'dssadm mirror add' gives it a second",
			assembly->options->mirror_path);
	return 0;
}

int mirror_assemble(struct mirror *mirror, struct superblock *superblock,
		    const struct cache_open_options *options, struct error *error)
{
	struct assembly *assembly = calloc(1, sizeof(*assembly));

	if (!assembly)
		return error_set(error, -ENOMEM, "no memory to load %s", mirror->name);
	assembly->mirror = mirror;
	assembly->options = options;
	assembly->error = error;
	assembly->first = &assembly->candidates[0];
	assembly->second = &assembly->candidates[1];
	mirror->has_witness = !options->queue;

	int result = assemble(assembly, superblock);

	candidate_release(assembly->first);
	candidate_release(assembly->second);
	free(assembly);
	return result;
}

void mirror_end_opening(struct mirror *mirror)
{
	for (unsigned int i = 0; i < MIRROR_MEMBERS; i++)
		if (mirror->members[i])
			patience_unwatch(mirror->members[i]);
}

int mirror_confirm_choice(const struct mirror *mirror)
{
	return mirror->has_witness
		       ? witness_forget_stale(mirror->label.members[mirror->label.self].id)
		       : 0;
}
