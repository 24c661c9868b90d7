/*
 * The writer's I/O thread. It writes blocks in the order of the frontier, and commits:
 *
 *   cut -> write the cut's blocks -> write the map -> flush -> one root -> flush -> the other root
 *
 * A buffer is kept until a flush has covered it, so all that a lost device may have forgotten can
 * be written again.
 */
#pragma once

#include "capture/streamfs/writer.h"

/*
 * Takes the volume's lease, recovers from the last writer's end and gives the root to go on from.
 * Whatever the result, committer_destroy() takes `*opened`.
 */
int committer_open(struct streamfs_writer *writer, struct committer **opened,
		   struct layout_root *root, struct error *error);
/* Commits once on the calling thread, then starts its own. */
int committer_start(struct committer *committer, struct error *error);
/* Waits for the thread, which ends once a closing writer has committed or has failed for good. */
void committer_join(struct committer *committer);
/* `failure` is what kept it from starting, or 0. The writer's volume must still be open. */
void committer_destroy(struct committer *committer, int failure);
