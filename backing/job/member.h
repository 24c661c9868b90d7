/* Adding, replacing and removing a mirror's members, beside the requests. */
#pragma once

#include "backing/job/job.h"

extern const job_step add_member_steps[];
extern const job_step remove_member_steps[];

/* If a member was found to have missed writes, starts a job of the cache's own to rebuild it. */
void member_rebuild_stale(struct cache *cache);
