/*
 * What the target stores in a cache, as one JSON object for each disk and one for the cache.
 * Members that this release does not know are kept.
 *
 *   disk   {"version":1, "settings":{KEY:VALUE}, "ranges":[[OFFSET, LENGTH, CLASS, FLAGS]]}
 *          with the permanent ranges in bytes, "lineage":UUID once a host has asked for it,
 *          and "logs":N once it has had LOG ranges, for the number of their owners
 *   cache  {"version":1, "successor":PATH}, once `dssadm replace` has retired it
 */
#pragma once

#include <jansson.h>

#include "backing/cache.h"

/* A new reference, or NULL if there is no note. `volume` is NULL for the cache's own. */
json_t *note_load(const struct cache *cache, const struct volume *volume);
/* Takes effect at once, and is stored by the next CACHE_JOB_SAVE. */
int note_store(struct cache *cache, struct volume *volume, json_t *note, struct error *error);
/* The same for one member. Takes over the reference to `value`. */
int note_update(struct cache *cache, struct volume *volume, const char *key, json_t *value,
		struct error *error);
