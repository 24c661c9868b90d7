#include "target/admin/note.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define NOTE_VERSION 1

json_t *note_load(const struct cache *cache, const struct volume *volume)
{
	size_t length = 0;
	const char *text = cache_get_note(cache, volume, &length);
	json_t *note = text && length ? json_loadb(text, length, 0, NULL) : NULL;

	if (json_is_object(note))
		return note;
	json_decref(note);
	return NULL;
}

int note_store(struct cache *cache, struct volume *volume, json_t *note, struct error *error)
{
	char *text = json_dumps(note, JSON_COMPACT);
	int result = text ? cache_set_note(cache, volume, text, strlen(text)) : -ENOMEM;

	free(text);
	if (result == -ENOSPC)
		return error_set(
			error, result,
			"the cache has no room for more LUN settings; clear some permanent ranges");
	return result ? error_set(error, result, "cannot keep a LUN's settings: %s",
				  strerror(-result))
		      : 0;
}

int note_update(struct cache *cache, struct volume *volume, const char *key, json_t *value,
		struct error *error)
{
	json_t *note = note_load(cache, volume);
	int result;

	if (!note)
		note = json_pack("{s:i}", "version", NOTE_VERSION);
	if (json_object_set_new(note, key, value))
		result = error_set(error, -ENOMEM, "out of memory");
	else
		result = note_store(cache, volume, note, error);
	json_decref(note);
	return result;
}
