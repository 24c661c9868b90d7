/* From a path to its LUNs, and which routes lead there. */
#include "initiator-tools/hint/volume.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/random.h>
#include <sys/stat.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "common/clock.h"

#define DEFAULT_LEASE_MS 60000

/* A volume may reach onto other disks, whose parts of it simply get no classes. */
static int choose_members(struct hint_volume *volume)
{
	const struct stack *stack = &volume->stack;
	bool alone = stack->member_count == 1;

	volume->members = calloc(stack->member_count, sizeof(*volume->members));
	if (!volume->members)
		return -ENOMEM;
	for (size_t i = 0; i < stack->member_count; i++) {
		const struct stack_member *disks = &stack->members[i];

		if (stack_member_seems_ours(disks) || disk_is_loop(&disks->disk) ||
		    (alone && volume->url))
			volume->members[volume->member_count++] = (struct member){
				.disks = disks,
				.url = volume->url,
				.url_is_ours = alone && volume->url,
				.channel.fd = -1,
			};
	}
	return 0;
}

static int open_ranges(struct hint_volume *volume, struct error *why)
{
	const struct stack *stack = &volume->stack;
	size_t others = stack->member_count - volume->member_count;

	if (!volume->member_count)
		return error_set(why, -EOPNOTSUPP, "%s is not an iSCSI disk from tgt-dss",
				 stack->members[0].disk.name);
	if (*stack->unplaceable.message)
		return error_set(why, -EOPNOTSUPP, "%s", stack->unplaceable.message);
	for (size_t i = volume->member_count; i--;) {
		int result = member_connect(&volume->members[i], why);

		if (result)
			return result;
	}
	if (volume->member_count > 1)
		error_set(why, 0, "to %zu LUNs, the first %s", volume->member_count, why->message);
	if (others)
		error_set(why, 0, "%s; what lies on %zu other disk%s gets no class", why->message,
			  others, others == 1 ? "" : "s");
	if (*stack->unpublished.message)
		error_set(why, 0, "for root only, %s; %s", why->message,
			  stack->unpublished.message);
	return 0;
}

static void disconnect(struct hint_volume *volume)
{
	for (size_t i = 0; i < volume->member_count; i++)
		member_disconnect(&volume->members[i]);
}

static int find_routes(struct hint_volume *volume, const char *path, bool is_device)
{
	struct hint_routes *routes = &volume->routes;
	struct statfs file_system;
	int result = stack_find(volume->device, &volume->stack);

	if (result == -ENOMEM)
		return result;
	if (result) {
		error_set(&routes->ranges.why, 0,
			  "%s is not on one block device, so its place cannot be known", path);
		routes->per_request = routes->ranges;
		return 0;
	}
	if (choose_members(volume))
		return -ENOMEM;
	if (volume->stack.member_count == 1)
		memcpy(routes->disk, volume->stack.members[0].disk.name, sizeof(routes->disk));
	stack_check_request_route(&volume->stack, &volume->request_route);
	routes->per_request = volume->request_route;

	routes->ranges.works = !open_ranges(volume, &routes->ranges.why);
	if (routes->ranges.works && !is_device && !statfs(path, &file_system))
		routes->ranges.works =
			!hint_check_file_system(file_system.f_type, &routes->ranges.why);
	if (!routes->ranges.works)
		disconnect(volume);
	routes->foreign = true;
	routes->takes_logs = routes->ranges.works;
	for (size_t i = 0; i < volume->member_count; i++) {
		routes->foreign &= volume->members[i].foreign;
		routes->takes_logs &= volume->members[i].takes_logs;
	}
	if (routes->foreign && routes->per_request.works)
		routes->per_request = routes->ranges;
	return 0;
}

int hint_open(const char *path, const char *url, struct hint_volume **opened, struct error *error)
{
	struct stat status;

	if (stat(path, &status)) {
		int code = errno;

		return error_set(error, -code, "%s: %s", path, strerror(code));
	}

	struct hint_volume *volume = calloc(1, sizeof(*volume));
	bool has_url = url && *url;

	if (!volume)
		return error_set(error, -ENOMEM, "out of memory");
	volume->device = S_ISBLK(status.st_mode) ? status.st_rdev : status.st_dev;
	volume->lease_ms = DEFAULT_LEASE_MS;
	if (getrandom(&volume->owner, sizeof(volume->owner), GRND_NONBLOCK) < 0)
		volume->owner = clock_realtime_ns() ^ (uint64_t)getpid() << 40;
	volume->owner |= 1;
	volume->url = has_url ? strdup(url) : NULL;
	if ((has_url && !volume->url) || find_routes(volume, path, S_ISBLK(status.st_mode))) {
		hint_close(volume);
		return error_set(error, -ENOMEM, "out of memory");
	}
	*opened = volume;
	return 0;
}

void hint_close(struct hint_volume *volume)
{
	if (!volume)
		return;
	disconnect(volume);
	stack_free(&volume->stack);
	free(volume->members);
	free(volume->url);
	free(volume);
}

const struct hint_routes *hint_routes(const struct hint_volume *volume)
{
	return &volume->routes;
}

bool hint_is_outdated(const struct hint_volume *volume)
{
	struct hint_route route;
	struct stack now;
	bool outdated = false;

	if (!stack_find(volume->device, &now)) {
		stack_check_request_route(&now, &route);
		outdated = route.works != volume->request_route.works ||
			   !stack_equal(&now, &volume->stack);
	}
	stack_free(&now);
	return outdated;
}

int hint_require_ranges(const struct hint_volume *volume, struct error *error)
{
	if (volume->routes.ranges.works)
		return 0;
	return error_set(error, -EOPNOTSUPP, "%s", volume->routes.ranges.why.message);
}
