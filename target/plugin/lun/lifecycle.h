/*
 * A LUN's states, and the function that makes each change. Those named step_ run after a poll of
 * the LUN's cache, so only lun_open() ever blocks, and only briefly.
 *
 *                   | lun_open()
 *                   v
 *   .----------> WAITING ----------. start_uncached() has it wait again, for a stand-in,
 *   |               |              | if its cache cannot be opened
 *   |               | step_waiting()
 *   |               v              |
 *   |            CHECKING ---------+ refuse(), lun_close()
 *   |               |              |
 *   |               | step_checking()
 *   |               v              |
 *   |             READY            |
 *   |               |              |
 *   |               | lun_close(), lun_move()
 *   |               v              |
 *   |            DRAINING <--------'
 *   |               |
 *   |               | step_draining()
 *   |               v
 *   +----------- RELEASING         move_or_stop() joins another cache, if there is one to go to
 *   |               |
 *   |               | stop()
 *   |               v
 *   '----------- STOPPED           retry() starts a refused LUN again
 *                   |
 *                   v destroy(), once tgt has deleted the logical unit
 *
 * With no stand-in to be had either, start_uncached() goes straight to refuse() and stop().
 */
#pragma once

#include "target/plugin/lun/lun.h"

/*
 * For tgtadm's requests, which wait for the outcome. NULL if the request is to fail, and that is
 * known at once; the cause is then in the log. A LUN that is returned may be starting, or refused.
 */
struct lun *lun_open(struct scsi_lu *unit, const char *path, const struct lun_options *options,
		     enum lun_on_refusal on_refusal);
void lun_close(struct lun *lun);
/* Holds new commands, lets the others end, and goes on in another cache. */
void lun_move(struct lun *lun, struct shared_cache *successor);
