/* Who the members are, and storing that. */
#include "backing/mirror/mirror.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>

#include "backing/mirror/route.h"
#include "backing/mirror/witness.h"
#include "common/macros.h"

#define DEPTH_LIMIT 512
#define GRACE_NS (MIRROR_GRACE_SECONDS * NS_PER_SECOND)

void mirror_log(const struct mirror *mirror, const char *format, ...)
{
	char message[2 * LABEL_PATH_SIZE];
	va_list arguments;

	if (!mirror->log)
		return;
	va_start(arguments, format);
	vsnprintf(message, sizeof(message), format, arguments);
	va_end(arguments);
	mirror->log(mirror->context, message);
}

static uint64_t now(struct io_queue *queue)
{
	struct io_queue *below = CONTAINER_OF(queue, struct mirror, queue)->below;

	return below->operations->now(below);
}

bool mirror_close_retired(struct mirror *mirror)
{
	for (struct member **link = &mirror->retired; *link && !mirror->pins;) {
		struct member *member = *link;

		if (member->device.stats.in_flight || member->patience.in_flight) {
			link = &member->next_retired;
			continue;
		}
		*link = member->next_retired;
		member_close(member);
	}
	return !mirror->retired;
}

void mirror_retire(struct mirror *mirror, struct member *member)
{
	member->next_retired = mirror->retired;
	mirror->retired = member;
}

static void retire(struct mirror *mirror, unsigned int index)
{
	struct member *member = mirror->members[index];

	if (!member)
		return;
	mirror->members[index] = NULL;
	mirror_retire(mirror, member);
}

/* A hung member keeps this waiting, but not the other from being opened again. */
static void close_all(struct device *device)
{
	struct mirror *mirror = CONTAINER_OF(device->queue, struct mirror, queue);

	for (unsigned int i = 0; i < MIRROR_MEMBERS; i++)
		retire(mirror, i);
	while (!mirror_close_retired(mirror)) {
		mirror->below->operations->wait(mirror->below, -1);
		mirror->below->operations->reap(mirror->below);
	}
	route_destroy(mirror);
}

void mirror_init(struct mirror *mirror, struct device *device, struct io_queue *queue,
		 const char *name)
{
	static const struct io_queue_operations operations = {
		.close = close_all,
		.run = route_run,
		.start = route_start,
		.now = now,
	};

	*mirror = (struct mirror){
		.queue.operations = &operations, .below = queue, .device = device, .name = name
	};
	TAILQ_INIT(&mirror->requests);
	TAILQ_INIT(&mirror->spare_requests);
	STAILQ_INIT(&mirror->refused);
	*device = (struct device){ .queue = &mirror->queue,
				   .descriptor = -1,
				   .depth_limit = DEPTH_LIMIT };
	STAILQ_INIT(&device->backlog);
	device_move(&mirror->aside, device);
}

void mirror_reset(struct mirror *mirror)
{
	for (unsigned int i = 0; i < MIRROR_MEMBERS; i++)
		retire(mirror, i);
	mirror_close_retired(mirror);

	struct mirror old = *mirror;

	mirror_init(mirror, old.device, old.below, old.name);
	mirror->log = old.log;
	mirror->is_intact = old.is_intact;
	mirror->context = old.context;
	mirror->retired = old.retired;
}

unsigned int mirror_devices(const struct mirror *mirror, struct device *devices[MIRROR_MEMBERS])
{
	unsigned int count = 0;

	for (unsigned int i = 0; i < MIRROR_MEMBERS; i++)
		if (mirror->members[i] && mirror_is_current(mirror, i))
			devices[count++] = &mirror->members[i]->device;
	return count;
}

bool mirror_takes_discards(const struct mirror *mirror)
{
	for (unsigned int i = 0; i < MIRROR_MEMBERS; i++)
		if (mirror->members[i] && mirror->members[i]->device.takes_discards)
			return true;
	return false;
}

bool mirror_has_file(const struct mirror *mirror)
{
	for (unsigned int i = 0; i < MIRROR_MEMBERS; i++)
		if (mirror->members[i] && mirror->members[i]->device.is_file)
			return true;
	return false;
}

void mirror_pin(struct mirror *mirror, bool pinned)
{
	mirror->pins += pinned ? 1 : -1;
}

int mirror_find(const struct mirror *mirror, const char *path, const char *identity)
{
	const struct label_member *members = mirror->label.members;

	for (int i = 0; identity && i < MIRROR_MEMBERS; i++)
		if (members[i].state != MEMBER_NONE && !strcmp(members[i].identity, identity))
			return i;
	for (int i = 0; path && i < MIRROR_MEMBERS; i++)
		if (members[i].state != MEMBER_NONE && !strcmp(members[i].path, path))
			return i;
	return -1;
}

void mirror_get_stats(const struct mirror *mirror, struct mirror_stats *stats)
{
	stats->degraded = mirror_is_degraded(mirror);
	stats->mended_blocks = mirror->mended_blocks;
	stats->expulsions = mirror->expulsions;
	stats->member_count = 0;
	for (unsigned int i = 0; i < MIRROR_MEMBERS; i++) {
		const struct label_member *entry = &mirror->label.members[i];
		struct member_stats member = { .path = entry->path, .health = mirror->absences[i] };

		if (mirror->members[i]) {
			member.health =
				mirror_is_current(mirror, i) ? HEALTH_CURRENT : HEALTH_REBUILDING;
			member.mended_blocks = mirror->members[i]->mended_blocks;
			member.device = mirror->members[i]->device.stats;
		}
		if (entry->state != MEMBER_NONE)
			stats->members[stats->member_count++] = member;
	}
}

static void take_out(struct mirror *mirror, unsigned int index)
{
	if (mirror_is_current(mirror, index))
		mirror->stale_id = mirror->label.members[index].id;
	mirror->label.members[index].state = MEMBER_OUT;
	mirror->labels_due = true;
}

bool mirror_expel(struct mirror *mirror, unsigned int index, enum member_health health,
		  const char *why)
{
	const char *path = mirror->label.members[index].path;

	if (!mirror_is_current(mirror, !index))
		return false;
	mirror->expulsions += mirror->members[index] != NULL;
	mirror->absences[index] = health;
	take_out(mirror, index);
	retire(mirror, index);
	mirror_log(mirror, "the mirror is degraded: %s %s; only %s has the cache now",
		   *path ? path : "its other member", why, mirror->label.members[!index].path);
	return true;
}

bool mirror_fail(struct mirror *mirror, unsigned int index, int error)
{
	char why[128];

	snprintf(why, sizeof(why), "has failed (%s)", strerror(-error));
	return mirror_expel(mirror, index, HEALTH_FAILED, why);
}

bool mirror_expel_hung(struct mirror *mirror)
{
	for (unsigned int i = 0; i < MIRROR_MEMBERS; i++)
		if (mirror->members[i] && mirror->members[i]->patience.given_up)
			return mirror_expel(mirror, i, HEALTH_FAILED, "is hung");
	return false;
}

void mirror_forget(struct mirror *mirror, unsigned int index)
{
	take_out(mirror, index);
	retire(mirror, index);
	mirror->label.members[index] = (struct label_member){ 0 };
	mirror->growing = false;
}

void mirror_join(struct mirror *mirror, unsigned int index, struct member *member)
{
	struct label_member *entry = &mirror->label.members[index];

	mirror->growing = entry->state == MEMBER_NONE;
	take_out(mirror, index);
	retire(mirror, index);
	*entry = (struct label_member){ .id = label_random(), .state = MEMBER_JOINING };
	memcpy(entry->identity, member->identity, sizeof(entry->identity));
	memcpy(entry->path, member->path, sizeof(entry->path));
	member->mirror = mirror;
	mirror->members[index] = member;
	mirror->labelled = true;
}

void mirror_promote(struct mirror *mirror, unsigned int index)
{
	mirror->label.members[index].state = MEMBER_CURRENT;
	mirror->growing = false;
	mirror->labels_due = true;
}

/* A file that is deleted or cut short goes on taking writes. */
static void expel_lost(struct mirror *mirror)
{
	for (unsigned int i = 0; i < MIRROR_MEMBERS && mirror->members[0] && mirror->members[1];
	     i++) {
		const char *loss = member_find_loss(mirror->members[i]);

		if (loss)
			mirror_expel(mirror, i, HEALTH_FAILED, loss);
	}
}

void mirror_renew_labels(struct mirror *mirror)
{
	expel_lost(mirror);
	mirror->labels_due = true;
}

static struct twin_write plan_label(struct mirror *mirror, unsigned int index)
{
	struct member *member = mirror->members[index];

	return label_plan(&mirror->label, index, &member->device, member->label_bytes,
			  member->label_copy_is_newer);
}

static void note_label_result(struct mirror *mirror, unsigned int index, int result)
{
	if (result && !mirror_fail(mirror, index, result))
		mirror->label_error = result;
}

/* Safe on any thread. */
static int tell_host(struct io *io)
{
	const struct mirror *mirror = io->context;
	const struct label *label = &mirror->witness.label;
	int result = mirror->witness.stale_id ? witness_note_stale(mirror->witness.stale_id) : 0;

	/* The path of a member that is out may have been given to another cache since. */
	for (unsigned int i = 0; i < MIRROR_MEMBERS && !result; i++)
		if (*label->members[i].path && label->members[i].state != MEMBER_OUT)
			result = witness_note_path(label->members[i].path, label);
	return result ? result : witness_note_path(mirror->name, label);
}

/*
 * The host hears of an expulsion only after the label has it. Otherwise the loss of both members
 * could condemn one that has missed nothing.
 */
static bool prepare_witness(struct mirror *mirror)
{
	if (!mirror->has_witness || mirror->label_error)
		return false;
	mirror->witness.label = mirror->label;
	mirror->witness.stale_id = mirror->stale_id;
	mirror->witness.io.context = mirror;
	mirror->stale_id = 0;
	return true;
}

static void host_told(struct io *io, int result)
{
	struct mirror *mirror = io->context;

	mirror->witnessing = false;
	mirror->review_due = true;
	if (result)
		mirror_log(
			mirror,
			"cannot note the mirror in the state folder: %s; if a member is missing at the next start, this host may not find the other, or know it to be stale",
			strerror(-result));
}

int mirror_store_labels(struct mirror *mirror)
{
	if (!mirror->labels_due)
		return mirror->label_error;
	while (mirror->labels_due) {
		/* One that is a generation behind goes first, or a crash could make that two. */
		unsigned int first = mirror->members[1] && mirror->members[1]->lags;

		mirror->labels_due = false;
		label_advance(&mirror->label);
		for (unsigned int turn = 0; turn < MIRROR_MEMBERS; turn++) {
			if (!mirror->members[first ^ turn])
				continue;

			struct twin_write twin = plan_label(mirror, first ^ turn);

			note_label_result(mirror, first ^ turn, twin_run(&twin));
		}
	}
	if (prepare_witness(mirror))
		host_told(&mirror->witness.io, tell_host(&mirror->witness.io));
	return mirror->label_error;
}

static void label_stored(struct twin_write *twin, int result)
{
	struct member *member = CONTAINER_OF(twin, struct member, label_write);
	struct mirror *mirror = member->mirror;

	member->storing = false;
	for (unsigned int i = 0; i < MIRROR_MEMBERS; i++)
		if (mirror->members[i] == member)
			note_label_result(mirror, i, result);
}

static void start_labels(struct mirror *mirror)
{
	mirror->labels_due = false;
	mirror->storing_labels = true;
	label_advance(&mirror->label);
	for (unsigned int i = 0; i < MIRROR_MEMBERS; i++) {
		struct member *member = mirror->members[i];

		if (!member)
			continue;
		member->storing = true;
		member->label_write = plan_label(mirror, i);
		member->label_write.done = label_stored;
		twin_start(&member->label_write);
	}
}

static void end_labels(struct mirror *mirror)
{
	for (unsigned int i = 0; i < MIRROR_MEMBERS; i++)
		if (mirror->members[i] && mirror->members[i]->storing)
			return;
	mirror->storing_labels = false;
	mirror->witnessing = !mirror->labels_due && prepare_witness(mirror);
	if (mirror->witnessing)
		io_start_call(mirror->below, &mirror->witness.io, tell_host, host_told, mirror);
}

void mirror_advance(struct mirror *mirror)
{
	if (mirror->retired)
		mirror_close_retired(mirror);
	if (mirror_is_settled(mirror) && !mirror->review_due)
		return;
	if (mirror->storing_labels)
		end_labels(mirror);
	if (mirror->labels_due && !mirror->storing_labels && !mirror->witnessing)
		start_labels(mirror);
	mirror->review_due = false;
	route_review(mirror);
}

void mirror_tick(struct mirror *mirror, uint64_t now_ns)
{
	struct member **members = mirror->members;

	expel_lost(mirror);
	for (unsigned int i = 0; i < MIRROR_MEMBERS; i++) {
		if (!members[i])
			continue;
		watchdog_check(&members[i]->device.watchdog, now_ns);
		members[i]->device.stats.hung = members[i]->device.watchdog.hung;
		if (members[i]->device.watchdog.lagging)
			members[i]->lagged_ns = now_ns;
	}
	/* If both are silent, the cause is more likely what they share. */
	for (unsigned int i = 0; i < MIRROR_MEMBERS; i++)
		if (members[i] && members[!i] && members[i]->device.watchdog.hung &&
		    now_ns - members[!i]->lagged_ns >= GRACE_NS)
			mirror_expel(mirror, i, HEALTH_FAILED, "is hung");
}
