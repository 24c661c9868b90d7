#include "target/plugin/lun/reservation_store.h"

#include "target/admin/note.h"
#include "target/plugin/lun/config.h"

#define NOTE_KEY "reservations"

static struct lun *lun_of(struct reservation_store *store)
{
	return container_of(store, struct lun, reservations);
}

static int decode(struct lun *lun, const char *text, struct error *error)
{
	if (reservations_decode(&lun->reservations.state, text ? text : ""))
		return 0;
	return error_set(error, -EPROTONOSUPPORT,
			 "a later release has stored the reservations of %s; upgrade", lun->path);
}

static void end_write(struct reservation_store *store, int result, const struct error *error)
{
	store->busy = false;
	store->result = result;
	if (result)
		plugin_log("%s: its reservations are in force, but not stored: %s",
			   lun_of(store)->label, error->message);
	else
		store->stored = store->covered;
}

static void note_saved(struct cache_job *job, int result)
{
	end_write(container_of(job, struct reservation_store, save), result, &job->error);
}

static int read_file(struct io *io)
{
	return reservation_file_read(&((struct reservation_store *)io->context)->file);
}

static int write_file(struct io *io)
{
	return reservation_file_write(&((struct reservation_store *)io->context)->file);
}

static void file_done(struct io *io, int result)
{
	struct reservation_store *store = io->context;

	if (io->call == write_file) {
		end_write(store, result, &store->file.error);
	} else {
		store->busy = false;
		store->result =
			result ? result
			       : decode(lun_of(store), store->file.text, &store->file.error);
		store->loaded = !store->result;
	}
	free(store->file.text);
	store->file.text = NULL;
}

static int start_file(struct lun *lun, int (*call)(struct io *io))
{
	struct reservation_store *store = &lun->reservations;

	store->file = (struct reservation_file){ .queue = cache_queue(lun->shared->cache),
						 .path = store->path,
						 .label = lun->label,
						 .text = malloc(RESERVATIONS_MAX_SIZE) };
	if (!store->file.text)
		return -ENOMEM;
	reservations_encode(&store->state, store->file.text);
	store->busy = true;
	io_start_call(store->file.queue, &store->io, call, file_done, store);
	shared_cache_wake(lun->shared);
	return -EINPROGRESS;
}

static int load_file(struct lun *lun, struct error *error)
{
	struct reservation_store *store = &lun->reservations;
	int result = store->result;

	if (store->busy || store->loaded)
		return store->busy ? -EINPROGRESS : 0;
	store->result = 0; /* a LUN that is refused tries again */
	if (result)
		return error_set(error, result, "%s", store->file.error.message);
	result = start_file(lun, read_file);
	return result == -ENOMEM ? error_set(error, result, "out of memory") : result;
}

static bool put_in_note(struct lun *lun, const struct reservations *state)
{
	char *text = malloc(RESERVATIONS_MAX_SIZE);

	if (!text)
		return false;
	reservations_encode(state, text);

	int result =
		note_update(lun->shared->cache, lun->volume, NOTE_KEY, json_string(text), NULL);

	free(text);
	lun_refresh(lun);
	return !result;
}

int reservation_store_load(struct lun *lun, struct error *error)
{
	struct reservation_store *store = &lun->reservations;

	if (store->path)
		return load_file(lun, error);
	if (store->loaded) {
		/* The LUN has moved to another cache, whose note may lack the last changes. */
		if (store->changes && reservation_store_set(lun, &store->state))
			reservation_store_await(lun, store->changes);
		return 0;
	}

	json_t *note = note_load(lun->shared->cache, lun->volume);
	int result = decode(lun, json_string_value(json_object_get(note, NOTE_KEY)), error);

	json_decref(note);
	store->loaded = !result;
	return result;
}

bool reservation_store_set(struct lun *lun, const struct reservations *state)
{
	struct reservation_store *store = &lun->reservations;

	if (state->persistent || store->state.persistent || store->stored < store->changes) {
		if (!store->path && !put_in_note(lun, state))
			return false;
		store->changes++;
	}
	memmove(&store->state, state, sizeof(*state));
	return true;
}

int reservation_store_await(struct lun *lun, uint64_t changes)
{
	struct reservation_store *store = &lun->reservations;

	if (store->stored >= changes)
		return 0;
	if (store->busy)
		return -EINPROGRESS;
	if (store->covered >= changes && store->result)
		return store->result;
	store->covered = store->changes;
	store->result = 0;
	if (store->path)
		return start_file(lun, write_file);
	store->busy = true;
	store->save = (struct cache_job){ .kind = CACHE_JOB_SAVE, .done = note_saved };
	cache_start_job(lun->shared->cache, &store->save);
	shared_cache_wake(lun->shared);
	return -EINPROGRESS;
}
