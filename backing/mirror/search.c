#include "backing/mirror/search.h"

#include <dirent.h>
#include <errno.h>
#include <stdio.h>
#include <string.h>

#include "backing/metadata/marker.h"
#include "backing/mirror/witness.h"

#define BLOCK_DEVICES "/sys/class/block"

void candidate_release(struct candidate *candidate)
{
	member_close(candidate->member);
	superblock_clear(&candidate->superblock);
	memset(candidate, 0, sizeof(*candidate));
}

bool search_leads_to(const struct assembly *assembly, const char *path, const char *identity)
{
	struct io_queue *queue = assembly->mirror->below;
	char found[DEVICE_IDENTITY_SIZE];

	return !queue->operations->identify(queue, path, found, NULL) && !strcmp(found, identity);
}

bool search_is_hung(const struct assembly *assembly, const char *path)
{
	for (const struct member *hung = assembly->mirror->retired; hung; hung = hung->next_retired)
		if (search_leads_to(assembly, path, hung->identity))
			return true;
	return false;
}

static int examine(const struct assembly *assembly, struct candidate *candidate, const char *path,
		   unsigned int lock_wait_ms, struct error *error)
{
	struct device_open_options options = { .read_only = assembly->options->read_only,
					       .lock_wait_ms = lock_wait_ms };

	if (search_is_hung(assembly, path))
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
	candidate_release(candidate);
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

	if (second->member || !*path ||
	    search_leads_to(assembly, path, assembly->first->member->identity))
		return 0;

	bool recorded = search_leads_to(assembly, path, label->members[!label->self].identity);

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
		candidate_release(second);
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
		if (search_leads_to(assembly, path, wanted->identity))
			result = try_path(assembly, path);
	}
	closedir(folder);
	return result;
}

int search_second(struct assembly *assembly)
{
	const struct candidate *first = assembly->first;
	const struct label_member *own = &first->label.members[first->label.self];
	const struct label_member *other = &first->label.members[!first->label.self];

	/* A copy must not take the original's partner. */
	assembly->is_copy = strcmp(own->identity, first->member->identity) != 0 &&
			    search_leads_to(assembly, own->path, own->identity);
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
	    (name_is_busy && !(has_outlived(assembly, label) &&
			       search_leads_to(assembly, assembly->mirror->name,
					       label->members[!label->self].identity))))
		candidate_release(first);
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
		if (search_leads_to(assembly, known.paths[i], first->member->identity))
			return false;
	return true;
}

/* The path that names the cache may be that of the member which is gone. */
int search_first(struct assembly *assembly)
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
	candidate_release(assembly->first);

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
