#include "backing/identity/registration.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/param.h>
#include <time.h>
#include <unistd.h>

#include "backing/core/core.h"
#include "backing/identity/host.h"
#include "backing/metadata/marker.h"
#include "common/macros.h"

/* Each change costs the next write some flushes, so a short clean spell is not recorded. */
#define CLEAN_DELAY_NS (5 * NS_PER_SECOND)
#define RETRY_NS (5 * NS_PER_SECOND)

bool registration_is_kept(const struct cache *cache)
{
	return !cache->options.queue && !cache->options.read_only && device_is_open(&cache->ssd);
}

void registration_describe(const struct volume *volume, struct host_record *record)
{
	const struct cache *cache = volume->cache;
	const struct blob *fields = volume->record->fields;

	*record = (struct host_record){ .serial = volume->record->serial,
					.size = volume->record->size,
					.modified_ns = volume->record->modified_ns };
	memcpy(record->uuid, uuid_text(cache->superblock.uuid).text, sizeof(record->uuid));
	memcpy(record->cache_identity, cache->identity, sizeof(record->cache_identity));
	snprintf(record->cache_path, sizeof(record->cache_path), "%s", cache->path);
	snprintf(record->identity, sizeof(record->identity), "%s",
		 blob_text(&fields[RECORD_IDENTITY]));
	snprintf(record->path, sizeof(record->path), "%s", volume_path(volume));
	snprintf(record->label, sizeof(record->label), "%s", blob_text(&fields[RECORD_LABEL]));
}

/* Another server can dirty a shared cache at any time, and this one would not hear of it. */
static bool may_have_dirty(const struct volume *volume)
{
	return volume->blocks.dirty || volume->cache->superblock.settings.shared;
}

/* The record may be missing, or older than a crash or than another server's turn with the SSD. */
static void reconcile(const struct volume *volume)
{
	enum host_state state = may_have_dirty(volume) ? HOST_DIRTY : HOST_CLEAN;
	struct host_record fresh, stored;

	registration_describe(volume, &fresh);
	if (!host_record_read(&stored, fresh.uuid, fresh.identity)) {
		/* Clean blocks say nothing of where the disk has been since. */
		if (state == HOST_CLEAN)
			return;
		stored = fresh;
	} else if (stored.serial > fresh.serial ||
		   (stored.state == state &&
		    (!stored.overtaken || stored.serial == fresh.serial)) ||
		   (stored.serial == fresh.serial && stored.state > HOST_DIRTY)) {
		return;
	}
	stored.state = state;
	stored.serial = fresh.serial;
	stored.overtaken = false;
	if (host_record_write(&stored))
		host_record_remove(&stored);
}

void registration_reconcile(struct cache *cache)
{
	for (int number = 0; number < CACHE_MAX_VOLUMES && registration_is_kept(cache); number++)
		if (cache->volumes[number])
			reconcile(cache->volumes[number]);
}

static bool find_serial(void *cache, const char *identity, uint64_t *serial)
{
	const struct volume *volume = volume_by_field(cache, RECORD_IDENTITY, identity);

	*serial = volume ? volume->record->serial : 0;
	return volume != NULL;
}

int cache_check_current(struct cache *cache, const char *disk, struct error *error)
{
	struct uuid_text uuid = uuid_text(cache->superblock.uuid);
	struct host_audit audit = { uuid.text, cache->path, disk, find_serial, cache };

	return registration_is_kept(cache) && !cache->failed ? host_audit(&audit, error) : 0;
}

static int replace_text(char **text, const char *with)
{
	free(*text);
	*text = with ? strdup(with) : NULL;
	return with && !*text ? -ENOMEM : 0;
}

int registration_begin(struct volume *volume, const char *lun_options, uint64_t serial)
{
	struct registration *registration = &volume->registration;

	registration->active = registration_is_kept(volume->cache);
	registration->may_dirty = !registration->active;
	registration->due = true;
	volume->record->serial = MAX(volume->record->serial, serial);
	if (replace_text(&registration->lun_options, lun_options))
		return -ENOMEM;
	return replace_text(&registration->former_identity,
			    volume->record->fields[RECORD_IDENTITY].bytes);
}

void registration_renew(struct volume *volume)
{
	volume->registration.due = true;
}

void registration_forget(struct volume *volume, bool discard)
{
	struct registration *registration = &volume->registration;

	if (!registration->active && !discard)
		registration->spared_above = MAX(volume->record->serial, 1);
	registration->active = registration_is_kept(volume->cache);
	registration->due = true;
}

bool registration_want_dirty(struct volume *volume)
{
	if (!volume->registration.wants_dirty)
		cache_wake(volume->cache);
	volume->registration.wants_dirty = true;
	return !volume->registration.stuck;
}

static enum host_state true_state(const struct volume *volume)
{
	if (volume->cache->failed && volume->state == VOLUME_UNCACHED)
		return HOST_DISCARDED;
	if (!volume->record->used)
		return HOST_DETACHED;
	return may_have_dirty(volume) || volume->registration.wants_dirty ? HOST_DIRTY : HOST_CLEAN;
}

/* On another thread. Returns 0, 1 if the record had to be removed instead, or a failure. */
static int store(struct io *io)
{
	const struct registration *registration = io->context;
	struct host_record *draft = registration->draft;
	const char *former = registration->former_identity;
	struct host_record stored;
	bool found = host_record_read(&stored, draft->uuid, draft->identity);

	if (found && registration->spared_above && stored.state == HOST_DIRTY &&
	    stored.serial > registration->spared_above)
		return 0;
	if (found && !*draft->options) {
		memcpy(draft->options, stored.options, sizeof(draft->options));
		/* dssadm may know the cache by another name than the LUN does. */
		if (*stored.options && !strcmp(stored.cache_identity, draft->cache_identity))
			memcpy(draft->cache_path, stored.cache_path, sizeof(draft->cache_path));
	}
	if (draft->state <= HOST_DIRTY)
		host_note_moved(draft);

	int result = host_record_write(draft);

	/* A copy of the SSD that adopts a copy of the disk leaves the originals' record alone. */
	if (former && strcmp(former, draft->identity) != 0 &&
	    host_record_read(&stored, draft->uuid, former) &&
	    (!strcmp(stored.cache_identity, draft->cache_identity) ||
	     access(stored.cache_path, F_OK)))
		host_record_remove(&stored);
	return result && !host_record_remove(draft) ? 1 : result;
}

static void stored(struct io *io, int result)
{
	struct registration *registration = io->context;
	struct volume *volume = CONTAINER_OF(registration, struct volume, registration);
	struct cache *cache = volume->cache;

	if (result > 0 && !registration->retry_ns)
		cache_log(
			cache,
			"cannot keep a record of %s in the state folder; nothing stops it from being served without this cache",
			volume_path(volume));
	if (result < 0 && !registration->stuck)
		cache_log(
			cache,
			"cannot update the record of %s in the state folder: %s; its writes go to the disk until that is mended",
			volume_path(volume), strerror(-result));
	registration->stuck = result < 0;
	registration->retry_ns = result ? cache->now_ns + RETRY_NS : 0;
	registration->may_dirty = registration->state == HOST_DIRTY && result >= 0;
	registration->wants_dirty &= !registration->may_dirty;
	registration->dirty_ns = cache->now_ns;
	registration->phase = REGISTRATION_IDLE;
	replace_text(&registration->former_identity, NULL);
	free(registration->draft);
	registration->draft = NULL;
	cache_wake(cache);
}

static void start_saving(struct volume *volume, enum host_state state)
{
	struct registration *registration = &volume->registration;
	struct cache *cache = volume->cache;
	struct volume_record *record = volume->record;

	registration->phase = REGISTRATION_SAVING;
	registration->state = state;
	registration->due = false;
	registration->may_dirty &= state == HOST_DIRTY;
	registration->barrier = state == HOST_DIRTY ? 0 : cache->journal.last_with_deltas;
	registration->save_ticket = 0;
	if (cache->failed)
		return;
	/* The generation keeps it growing for a disk that is forgotten and comes back. */
	record->serial = MAX(record->serial + 1, cache->superblock.generation);
	record->used_at = time(NULL);
	registration->save_ticket = superblock_writer_request(cache);
	cache_wake(cache);
}

static void start_writing(struct volume *volume)
{
	struct registration *registration = &volume->registration;
	struct cache *cache = volume->cache;

	if (superblock_writer_result(cache, registration->save_ticket) == -EINPROGRESS ||
	    !cache_await_barrier(cache, registration->barrier))
		return;
	/* Neither the serial nor the journal can be relied on. Only a finished rescue is news. */
	if (cache->failed && registration->state != HOST_DISCARDED) {
		registration->phase = REGISTRATION_IDLE;
		cache_wake(cache);
		return;
	}
	registration->draft = malloc(sizeof(*registration->draft));
	if (!registration->draft)
		return;
	registration_describe(volume, registration->draft);
	registration->draft->state = registration->state;
	snprintf(registration->draft->options, sizeof(registration->draft->options), "%s",
		 registration->lun_options ? registration->lun_options : "");
	registration->phase = REGISTRATION_WRITING;

	io_start_call(cache->queue, &registration->io, store, stored, registration);
}

static bool is_due(const struct volume *volume, enum host_state state, bool at_once)
{
	const struct registration *registration = &volume->registration;
	const struct cache *cache = volume->cache;

	if (cache->failed && state != HOST_DISCARDED)
		return false;
	if (registration->due ||
	    (registration->retry_ns && cache->now_ns >= registration->retry_ns))
		return true;
	if (state == registration->state)
		return false;
	return state != HOST_CLEAN || at_once ||
	       cache->now_ns - registration->dirty_ns >= CLEAN_DELAY_NS;
}

static void advance(struct volume *volume, bool at_once)
{
	struct registration *registration = &volume->registration;

	if (!registration->active)
		return;

	enum host_state state = true_state(volume);

	if (state == HOST_DIRTY)
		registration->dirty_ns = volume->cache->now_ns;
	if (registration->phase == REGISTRATION_IDLE && is_due(volume, state, at_once))
		start_saving(volume, state);
	if (registration->phase == REGISTRATION_SAVING)
		start_writing(volume);
}

void registration_advance(struct volume *volume)
{
	advance(volume, false);
	tag_advance(volume);
}

bool registration_sync(struct volume *volume)
{
	struct registration *registration = &volume->registration;

	advance(volume, true);
	if (registration->phase != REGISTRATION_IDLE)
		return false;
	registration->active &= device_is_open(&volume->disk);
	return true;
}

void registration_destroy(struct registration *registration)
{
	free(registration->lun_options);
	free(registration->former_identity);
}
