/* Control messages, from the bytes to the settings that they change, and tgt's bsopts. */
#include <stdlib.h>
#include <string.h>

#include "backing/metadata/settings.h"
#include "target/admin/lun_settings.h"
#include "target/admin/request.h"

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t length);

static void take_back(void *settings, const char *key, const char *value)
{
	if (cache_settings_set(settings, key, value, NULL))
		abort();
}

/* Whatever is accepted must be accepted again when it is read from the cache. */
static void apply(json_t *assignments)
{
	struct cache_settings settings, again;
	struct lun_settings lun;
	struct error error;
	const char *key;
	json_t *value;

	cache_settings_init(&settings);
	cache_settings_init(&again);
	json_object_foreach(assignments, key, value)
		if (cache_settings_set(&settings, key, json_string_value(value), &error))
			json_decref(admin_string(error.message));
	cache_settings_each(&settings, take_back, &again);
	lun_settings_init(&lun);
	lun_settings_apply(&lun, assignments);
	json_decref(lun_settings_describe(&lun));
}

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t length)
{
	char *text = strndup((const char *)bytes, length);
	struct admin_request request;
	struct lun_options options;
	struct error error;

	if (admin_request_parse(&request, (const char *)bytes, length, &error)) {
		json_t *reply = admin_string(error.message);

		if (!reply)
			abort();
		json_decref(reply);
	} else {
		if (request.command == ADMIN_SET)
			apply(request.settings);
		admin_request_release(&request);
	}
	if (!lun_options_parse(&options, text, &error)) {
		if (!*options.cache)
			abort();
		lun_options_release(&options);
	}
	free(text);
	return 0;
}
