/* The steps that change a mirror's members. */
#include <errno.h>
#include <stdio.h>

#include "target/admin/steps.h"

static int start(struct operation *operation, struct cache_job job)
{
	operation->job = job;
	cache_start_job(operation->admin->cache, &operation->job);
	operation->admin->wake(operation->admin);
	return 0;
}

/* The member that leaves may have the only good copy of a block. */
int admin_start_mending(struct operation *operation)
{
	struct cache_stats stats;

	cache_get_stats(operation->admin->cache, &stats);
	if (!operation->request.old_member || stats.mirror.member_count < 2 ||
	    stats.mirror.degraded)
		return 0;
	return start(operation, (struct cache_job){ .kind = CACHE_JOB_SCRUB });
}

int admin_start_changing_members(struct operation *operation)
{
	const struct admin_request *request = &operation->request;
	struct cache_job job = {
		.kind = request->new_member ? CACHE_JOB_ADD_MEMBER : CACHE_JOB_REMOVE_MEMBER,
		.new_member = request->new_member,
		.old_member = request->old_member,
		.force = request->force,
	};

	return start(operation, job);
}

/* The choice was made in opening the cache. It lasts only once the loser is overwritten. */
int admin_start_overruling(struct operation *operation)
{
	struct cache_stats stats;

	cache_get_stats(operation->admin->cache, &stats);
	if (operation->admin->describe)
		return error_set(&operation->error, -EBUSY,
				 "%s is being served, so there is nothing to choose", stats.path);
	for (unsigned int i = 0; i < stats.mirror.member_count; i++) {
		if (stats.mirror.members[i].health != HEALTH_STALE)
			continue;
		snprintf(operation->loser, sizeof(operation->loser), "%s",
			 stats.mirror.members[i].path);
		return start(operation, (struct cache_job){ .kind = CACHE_JOB_ADD_MEMBER,
							    .new_member = operation->loser,
							    .force = true });
	}
	return 0;
}
