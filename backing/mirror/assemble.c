#include "backing/mirror/assemble.h"

#include <dirent.h>
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "backing/metadata/marker.h"
#include "backing/mirror/witness.h"

#define BLOCK_DEVICES "/sys/class/block"
#define RETRY_MS 10

/* A device that has been opened and read. */
struct candidate {
	struct member *member;
	struct superblock superblock;
	int damage; /* why it has no superblock */
	struct label label;
	bool labelled;
};

struct assembly {
	struct mirror *mirror;
	const struct cache_open_options *options;
	struct error *error;
	struct candidate *first, *second; /* the one that was named, and the other */
	bool is_copy;			  /* of a member that is still in its place */
	bool waits;			  /* for a member that is silent, however long */
	struct candidate candidates[MIRROR_MEMBERS];
};

static void release(struct candidate *candidate)
{
	member_close(candidate->member);
	superblock_clear(&candidate->superblock);
	memset(candidate, 0, sizeof(*candidate));
}

static bool leads_to(const struct assembly *assembly, const char *path, const char *identity)
{
	struct io_queue *queue = assembly->mirror->below;
	char found[DEVICE_IDENTITY_SIZE];

	return !queue->operations->identify(queue, path, found, NULL) && !strcmp(found, identity);
}

static bool is_hung(const struct assembly *assembly, const char *path)
{
	for (const struct member *hung = assembly->mirror->retired; hung; hung = hung->next_retired)
		if (leads_to(assembly, path, hung->identity))
			return true;
	return false;
}

static int examine(const struct assembly *assembly, struct candidate *candidate, const char *path,
		   unsigned int lock_wait_ms, struct error *error)
{
	struct device_open_options options = { .read_only = assembly->options->read_only,
					       .lock_wait_ms = lock_wait_ms };

	if (is_hung(assembly, path))
		return -ETIMEDOUT;

	int result =
		member_open(&candidate->member, assembly->mirror->below, path, &options, error);

	if (result)
		return result;

	struct member *member = candidate->member;

	if (!assembly->options->queue && member->device.queue == assembly->mirror->below)
		patience_watch(member, !assembly->waits);
	result = superblock_read(&candidate->superblock, &member->device, path, error);
	member->superblock_copy_is_newer = candidate->superblock.copy_is_newer;
	if (!result || result == -EBADMSG)
		candidate->labelled = label_read(&candidate->label, &member->device,
						 result ? NULL : candidate->superblock.uuid,
						 &member->label_copy_is_newer);
	if (member->patience.given_up) {
		mirror_retire(assembly->mirror, member);
		candidate->member = NULL;
		result = -ETIMEDOUT;
	} else if (!result || candidate->labelled) {
		/* The other member may have a superblock for it. */
		candidate->damage = result;
		return 0;
	}
	release(candidate);
	return result;
}

/* These say nothing about the device, so they are no reason to go on without it. */
static bool is_no_fault(int result)
{
	return result == -EBUSY || result == -EACCES || result == -EPROTONOSUPPORT ||
	       result == -ENOMEM || result == -EMFILE || result == -ENFILE;
}

/* Whatever has become of the other member, this one needs nothing from it. */
static bool has_outlived(const struct assembly *assembly, const struct label *label)
{
	const struct label_member *other = &label->members[!label->self];

	return other->state == MEMBER_OUT && assembly->mirror->has_witness &&
	       witness_is_stale(other->id);
}

/* The host must not lead from another cache's path to this one. */
static void disown_path(const struct assembly *assembly, const char *path)
{
	struct witness_paths known;

	if (assembly->mirror->has_witness && !assembly->options->read_only &&
	    witness_find_paths(path, &known) &&
	    !strcmp(known.uuid, uuid_text(assembly->first->label.uuid).text))
		witness_forget_path(path);
}

/* 0, with or without a second member; or why the search must end. */
static int try_path(struct assembly *assembly, const char *path)
{
	const struct label *label = &assembly->first->label;
	struct candidate *second = assembly->second;
	struct error error;

	if (second->member || !*path || leads_to(assembly, path, assembly->first->member->identity))
		return 0;

	bool recorded = leads_to(assembly, path, label->members[!label->self].identity);

	if (recorded && assembly->is_copy)
		return 0;

	bool needed = recorded && !has_outlived(assembly, label);
	int result = examine(assembly, second, path, needed ? assembly->options->lock_wait_ms : 0,
			     &error);

	if (needed && is_no_fault(result))
		return error_set(assembly->error, result, "%s", error.message);
	if (result)
		return 0;

	bool foreign = memcmp(second->labelled ? second->label.uuid : second->superblock.uuid,
			      label->uuid, sizeof(label->uuid)) != 0;

	if (foreign)
		disown_path(assembly, path);
	if (foreign || !second->labelled || second->label.self == label->self)
		release(second);
	return 0;
}

/* For files that have been moved or copied together. */
static int try_same_folder(struct assembly *assembly, const char *recorded)
{
	const char *here = assembly->first->member->path;
	const char *folder_end = strrchr(here, '/');
	const char *name = strrchr(recorded, '/');
	char path[LABEL_PATH_SIZE];

	if (!folder_end || !name ||
	    snprintf(path, sizeof(path), "%.*s%s", (int)(folder_end - here), here, name) >=
		    (int)sizeof(path))
		return 0;
	return try_path(assembly, path);
}

/* The kernel may number devices anew at each boot. Only one with the identity is opened. */
static int try_renamed(struct assembly *assembly, const struct label_member *wanted)
{
	DIR *folder = strncmp(wanted->path, "/dev/", 5) ? NULL : opendir(BLOCK_DEVICES);
	char path[LABEL_PATH_SIZE];
	int result = 0;

	if (!folder)
		return 0;
	for (struct dirent *entry;
	     !result && !assembly->second->member && (entry = readdir(folder));) {
		snprintf(path, sizeof(path), "/dev/%s", entry->d_name);
		if (leads_to(assembly, path, wanted->identity))
			result = try_path(assembly, path);
	}
	closedir(folder);
	return result;
}

static int find_second(struct assembly *assembly)
{
	const struct candidate *first = assembly->first;
	const struct label_member *own = &first->label.members[first->label.self];
	const struct label_member *other = &first->label.members[!first->label.self];

	/* A copy must not take the original's partner. */
	assembly->is_copy = strcmp(own->identity, first->member->identity) != 0 &&
			    leads_to(assembly, own->path, own->identity);
	if (other->state == MEMBER_NONE)
		return 0;

	int result = try_same_folder(assembly, other->path);

	if (!result && assembly->options->mirror_path)
		result = try_path(assembly, assembly->options->mirror_path);
	if (!result && !assembly->is_copy)
		result = try_path(assembly, other->path);
	if (!result && !assembly->is_copy)
		result = try_path(assembly, own->path);
	return result || assembly->second->member ? result : try_renamed(assembly, other);
}

static bool is_usable(const struct candidate *candidate)
{
	return candidate->member && (candidate->labelled || !candidate->superblock.mirrored);
}

/* With `name_is_busy`, only a member that has outlived the named one will do. */
static int try_in_place(struct assembly *assembly, const char *path, const char *uuid,
			bool name_is_busy)
{
	struct candidate *first = assembly->first;
	const struct label *label = &first->label;
	struct error error;

	if (first->member || !path || !*path || !strcmp(path, assembly->mirror->name))
		return 0;

	int result = examine(assembly, first, path,
			     name_is_busy ? 0 : assembly->options->lock_wait_ms, &error);

	if (is_no_fault(result) && !name_is_busy)
		return error_set(assembly->error, result, "%s", error.message);
	if (result)
		return 0;
	if (!first->labelled || (uuid && strcmp(uuid_text(label->uuid).text, uuid) != 0) ||
	    (name_is_busy &&
	     !(has_outlived(assembly, label) &&
	       leads_to(assembly, assembly->mirror->name, label->members[!label->self].identity))))
		release(first);
	return 0;
}

/* A member that was out when it left, or that left just before a crash, has not been erased. */
static bool has_left(const struct assembly *assembly)
{
	const struct candidate *first = assembly->first;
	const struct label *label = &first->label;
	struct witness_paths known;

	if (!first->labelled || !assembly->mirror->has_witness ||
	    !witness_is_stale(label->members[label->self].id) ||
	    !witness_find_paths(assembly->mirror->name, &known) ||
	    strcmp(known.uuid, uuid_text(label->uuid).text) != 0)
		return false;
	for (unsigned int i = 0; i < MIRROR_MEMBERS; i++)
		if (leads_to(assembly, known.paths[i], first->member->identity))
			return false;
	return true;
}

/* The path that names the cache may be that of the member which is gone. */
static int find_first(struct assembly *assembly)
{
	const struct cache_open_options *options = assembly->options;
	const char *name = assembly->mirror->name;
	struct witness_paths known;
	int result =
		examine(assembly, assembly->first, name, options->lock_wait_ms, assembly->error);
	int other = 0;

	if (!result && options->choose)
		return 0;
	if (!result && !options->named_only && has_left(assembly))
		result = error_set(
			assembly->error, -ESTALE,
			"%s has left its mirror, and has missed writes; name a present member",
			name);
	if (!result && is_usable(assembly->first))
		return 0;
	if (!result)
		result = error_set(
			assembly->error, -ESTALE,
			"%s has lost its mirror's labels, and may have missed writes; name the other member, or run 'dssadm mirror choose %s'",
			name, name);
	release(assembly->first);

	bool busy = result == -EBUSY;

	if ((is_no_fault(result) && !busy) || options->choose || options->named_only)
		return result;
	if (assembly->mirror->has_witness && witness_find_paths(name, &known))
		for (unsigned int i = 0; i < MIRROR_MEMBERS && !other; i++)
			other = try_in_place(assembly, known.paths[i], known.uuid, busy);
	if (!other)
		other = try_in_place(assembly, options->mirror_path, NULL, busy);
	if (other)
		return other;
	return assembly->first->member ? 0 : result;
}

static void swap(struct assembly *assembly)
{
	struct candidate *first = assembly->first;

	assembly->first = assembly->second;
	assembly->second = first;
}

static enum label_verdict judge(const struct assembly *assembly)
{
	if (!assembly->second->member)
		return LABELS_FIRST_LEADS;
	return label_compare(&assembly->first->label, &assembly->second->label);
}

/* Leaves the leader first, and says whether the second is as good. */
static int find_members(struct assembly *assembly, bool *agree)
{
	int result = find_second(assembly);
	enum label_verdict verdict = judge(assembly);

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
			release(assembly->second);
			result = find_second(assembly);
		}
		verdict = judge(assembly);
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

	if (!leads_to(assembly, entry->path, member->identity))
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
		if (is_hung(assembly, entry->path))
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
	int result = find_first(assembly);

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
		release(assembly->first);
		release(assembly->second);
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

	release(assembly->first);
	release(assembly->second);
	free(assembly);
	return result;
}

/* Each member has its own better copy, which must be overwritten last. */
int mirror_level_superblocks(struct mirror *mirror, const struct superblock *superblock)
{
	uint8_t *buffer = io_allocate(SUPERBLOCK_MAX_SIZE);
	int result = 0;

	if (!buffer)
		return -ENOMEM;

	uint32_t length = superblock_encode(superblock, buffer);

	for (unsigned int i = 0; i < MIRROR_MEMBERS && !result; i++) {
		struct member *member = mirror->members[i];

		if (!member)
			continue;

		struct twin_write twin = superblock_plan(&member->device, buffer, length,
							 member->superblock_copy_is_newer);

		result = twin_run(&twin);
		if (result && mirror_fail(mirror, i, result))
			result = mirror_store_labels(mirror);
	}
	free(buffer);
	return result;
}

int mirror_begin(struct mirror *mirror, struct superblock *superblock)
{
	if (!mirror->labelled)
		return 0;
	mirror->labels_due = true;
	superblock->mirrored = true;

	int result = mirror_store_labels(mirror);

	return result || !mirror->superblocks_differ ? result
						     : mirror_level_superblocks(mirror, superblock);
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

int mirror_label_new(struct member *const members[MIRROR_MEMBERS], const uint8_t *uuid,
		     bool tells_host)
{
	struct label label = { 0 };
	int result = 0;

	memcpy(label.uuid, uuid, sizeof(label.uuid));
	label_advance(&label);
	for (unsigned int i = 0; i < MIRROR_MEMBERS; i++) {
		struct label_member *entry = &label.members[i];

		entry->id = label_random();
		entry->state = MEMBER_CURRENT;
		memcpy(entry->identity, members[i]->identity, sizeof(entry->identity));
		memcpy(entry->path, members[i]->path, sizeof(entry->path));
	}
	for (unsigned int i = 0; i < MIRROR_MEMBERS && !result; i++) {
		struct twin_write twin =
			label_plan(&label, i, &members[i]->device, members[i]->label_bytes, false);

		result = twin_run(&twin);
		/* Each opening tries this again, and complains. */
		if (!result && tells_host)
			witness_note_path(members[i]->path, &label);
	}
	return result;
}
