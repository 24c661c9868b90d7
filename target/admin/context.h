/* Where an operation runs: in the plugin, or in dssadm itself when nobody serves the cache. */
#pragma once

#include <jansson.h>

#include "backing/cache.h"

struct admin_context {
	struct cache *cache;
	/* Asks for cache_poll(), then operation_step(), without waiting for the descriptor. */
	void (*wake)(struct admin_context *admin);

	/* The rest is NULL in dssadm. */

	/* Adds what only the serving LUN knows to a volume's report. */
	void (*describe)(struct admin_context *admin, const struct volume *volume, json_t *report);
	/* The settings that the LUN's bsopts fix, or NULL. */
	json_t *(*fixed_settings)(struct admin_context *admin, const struct volume *volume);
	/* The volumes' notes or sizes may have changed. */
	void (*refresh)(struct admin_context *admin);
	/* Moving to another cache. Each is called until it no longer gives -EINPROGRESS. */
	int (*open_successor)(struct admin_context *admin, const char *path, struct error *error);
	int (*hand_over)(struct admin_context *admin, struct error *error);
};
