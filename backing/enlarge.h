/*
 * Making a cache larger, while it is being opened. All of it blocks.
 *
 *     old   | journal | slots               | copy |
 *     new   | journal     | slots                  : moved : slots     | copy        |
 *
 * The longer journal covers the first slots, so their blocks move. Every other block stays where it
 * is, under a lower slot number.
 *
 *  G1. Until the superblock has the new geometry, only space beyond the old cache is written. The
 *      moved blocks and the new journal's copy go there, and together they complete the new cache.
 *  G2. That superblock is marked as `growing`. The journal's first ring is not written before both
 *      copies of it, on every member, are durable: it lies over what the old cache needs.
 */
#pragma once

#include "backing/engine.h"

/* Needs only the members and the superblock. Changes nothing, whether or not it refuses. */
int enlarge_plan(const struct cache *cache, struct geometry *larger, struct error *error);
/* After recovery. It leaves the map and the journal outdated, so recover again. */
int enlarge_store(struct cache *cache, const struct geometry *larger, struct error *error);
/*
 * Before the recovery of a cache that is `growing`: fills the first ring, and takes the mark away.
 * Recovery stores that before it adds a page.
 */
int enlarge_finish(struct cache *cache);
