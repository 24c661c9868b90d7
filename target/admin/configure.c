/* `dssadm set`: changes all of the given settings, or none. */
#include <errno.h>
#include <stdio.h>
#include <string.h>

#include "target/admin/lun_settings.h"
#include "target/admin/note.h"
#include "target/admin/steps.h"

static int set_for_cache(struct cache_settings *settings, const char *key, const char *value,
			 struct error *error)
{
	struct lun_settings trial;
	int result = cache_settings_set(settings, key, value, error);

	if (result == -ENOENT && lun_settings_set(&trial, key, value, NULL) != -ENOENT)
		return error_set(error, result, "%s is set for one LUN; add --backing HDD", key);
	return result;
}

static int set_share(struct cache_settings *settings, const struct volume *volume, const char *key,
		     const char *value, struct error *error)
{
	char name[32];

	snprintf(name, sizeof(name), "lun.%u.%s", volume_number(volume), key);
	return cache_settings_set(settings, name, value, error);
}

static int set_for_lun(json_t *stored, json_t *fixed, const char *key, json_t *value,
		       struct error *error)
{
	struct lun_settings trial;
	int result = lun_settings_set(&trial, key, json_string_value(value), error);

	if (result)
		return result;
	if (json_object_get(fixed, key))
		return error_set(error, -EBUSY, "%s is fixed by the LUN's bsopts; change it there",
				 key);
	return json_object_set(stored, key, value) ? error_set(error, -ENOMEM, "out of memory") : 0;
}

static json_t *stored_settings(const struct cache *cache, const struct volume *volume)
{
	json_t *note = note_load(cache, volume);
	json_t *stored = json_incref(json_object_get(note, "settings"));

	json_decref(note);
	return stored ? stored : json_object();
}

int configure(struct admin_context *admin, struct volume *volume, json_t *settings,
	      struct error *error)
{
	struct cache_settings before = *cache_get_settings(admin->cache);
	struct cache_settings after = before;
	json_t *fixed =
		volume && admin->fixed_settings ? admin->fixed_settings(admin, volume) : NULL;
	json_t *stored = volume ? stored_settings(admin->cache, volume) : NULL;
	const char *key;
	json_t *value;
	int result = 0;

	json_object_foreach(settings, key, value) {
		if (!volume)
			result = set_for_cache(&after, key, json_string_value(value), error);
		else if (!strcmp(key, "reserve") || !strcmp(key, "cap"))
			result = set_share(&after, volume, key, json_string_value(value), error);
		else
			result = set_for_lun(stored, fixed, key, value, error);
		if (result)
			break;
	}
	if (!result)
		result = cache_configure(admin->cache, &after, error);
	if (!result && json_object_size(stored)) {
		result = note_update(admin->cache, volume, "settings", json_incref(stored), error);
		if (result)
			cache_configure(admin->cache, &before, NULL);
	}
	json_decref(stored);
	return result;
}
