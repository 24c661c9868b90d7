/* Whoever has the cache open: the plugin in tgtd, or dssadm itself when nobody serves it. */
#pragma once

#include <jansson.h>

#include "backing/cache.h"

struct admin_host {
	struct cache *cache;
	/* Asks for cache_poll(), then operation_step(), without waiting for the descriptor. */
	void (*wake)(struct admin_host *host);

	/* The rest is NULL in dssadm. */

	/* Adds what only the serving LUN knows to a volume's report. */
	void (*describe)(struct admin_host *host, const struct volume *volume, json_t *report);
	/* The settings that the LUN's bsopts fix, or NULL. */
	json_t *(*fixed_settings)(struct admin_host *host, const struct volume *volume);
	/* The volumes' notes or sizes may have changed. */
	void (*refresh)(struct admin_host *host);
	/* Moving to another cache. Each is called until it no longer gives -EINPROGRESS. */
	int (*open_successor)(struct admin_host *host, const char *path, struct error *error);
	int (*hand_over)(struct admin_host *host, struct error *error);
};
