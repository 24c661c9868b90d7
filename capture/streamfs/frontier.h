/*
 * The scan ahead of the write frontier. Each commit reads on in the block map, gives up the surplus
 * blocks that it finds and skips the others. Only the map's pages near the frontier are kept in
 * memory. All of it runs on the committer's thread, and works on the committer's cut.
 */
#pragma once

#include "capture/streamfs/handoff.h"

struct frontier {
	/* Given by the committer. */
	struct streamfs_writer *writer;
	struct streamfs_volume *volume;
	struct lease *lease;
	struct cut *cut;
	/* These start as zeros. */
	struct cached_page *pages; /* most recently used first */
	size_t page_count;
	struct layout_summary survivors; /* of the summary that the scan is in */
};

/* Takes out of the map whatever a commit had put there before it was cut short. */
int frontier_recover(struct frontier *frontier, struct error *error);
/* Reads the whole map, so that the next commit rewrites its damaged pages. */
int frontier_heal_map(struct frontier *frontier, struct error *error);
/* Enters the cut's blocks in the map, and frees as many blocks as the cut wants, if it can. */
int frontier_advance(struct frontier *frontier, struct error *error);
/* Changed pages are written by each call, until frontier_map_is_durable() follows a flush. */
int frontier_write_map(struct frontier *frontier, struct error *error);
void frontier_map_is_durable(struct frontier *frontier);
void frontier_destroy(struct frontier *frontier);
