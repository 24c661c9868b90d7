#include "backing/mirror/route.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/param.h>

#include "common/macros.h"

/* A member that takes writes and returns nothing is no mirror. */
#define MOST_READ_ERRORS 64
#define LARGEST_SPARE_BUFFER ((size_t)128 * 1024)

static struct mirror *mirror_of(const struct io *io)
{
	return CONTAINER_OF(io->device->queue, struct mirror, queue);
}

static bool is_repair(enum route_kind kind)
{
	return kind != ROUTE_READ && kind != ROUTE_WRITE;
}

static void answer(struct io *io, enum route_kind kind, int result)
{
	if (kind == ROUTE_MEND || kind == ROUTE_COPY)
		io->done(io, result);
	else
		io_complete(io, result);
}

/* An I/O never ends within its start, so route_review() ends it. */
static void refuse(struct mirror *mirror, struct io *io, enum route_kind kind)
{
	io->result = kind;
	STAILQ_INSERT_TAIL(&mirror->refused, io, link);
	mirror->review_due = true;
	mirror->below->operations->wake(mirror->below);
}

static void recycle(struct mirror_request *request)
{
	if (request->buffer_size > LARGEST_SPARE_BUFFER) {
		free(request->buffer);
		request->buffer = NULL;
		request->buffer_size = 0;
	}
	TAILQ_INSERT_HEAD(&request->mirror->spare_requests, request, link);
}

static bool make_room(struct mirror_request *request, size_t size)
{
	if (size <= request->buffer_size)
		return true;
	free(request->buffer);
	request->buffer = io_allocate(size);
	request->buffer_size = request->buffer ? size : 0;
	return request->buffer != NULL;
}

struct mirror_request *route_create(struct io *io, enum route_kind kind, size_t buffer_size)
{
	struct mirror *mirror = mirror_of(io);
	struct mirror_request *request = TAILQ_FIRST(&mirror->spare_requests);

	if (request)
		TAILQ_REMOVE(&mirror->spare_requests, request, link);
	else
		request = calloc(1, sizeof(*request));
	if (!request) {
		refuse(mirror, io, kind);
		return NULL;
	}
	request->mirror = mirror;
	request->buffered = buffer_size && make_room(request, buffer_size);
	if (!request->buffered && is_repair(kind)) {
		recycle(request);
		refuse(mirror, io, kind);
		return NULL;
	}
	request->io = io;
	request->kind = kind;
	request->result = 0;
	request->cursor = 0;
	return request;
}

/* A repair writes what it has read, so nothing else may write its range in between. */
static bool must_wait(const struct mirror_request *request)
{
	const struct io *io = request->io;

	if (!request->mirror->repairs || request->kind == ROUTE_READ)
		return false;
	for (const struct mirror_request *other = TAILQ_FIRST(&request->mirror->requests);
	     other != request; other = TAILQ_NEXT(other, link))
		if (other->kind != ROUTE_READ &&
		    (is_repair(request->kind) || is_repair(other->kind)) &&
		    other->io->offset < io->offset + io->length &&
		    io->offset < other->io->offset + other->io->length)
			return true;
	return false;
}

void route_enter(struct mirror_request *request, void (*first)(struct mirror_request *request))
{
	struct mirror *mirror = request->mirror;

	TAILQ_INSERT_TAIL(&mirror->requests, request, link);
	mirror->repairs += is_repair(request->kind);
	request->next = first;
	request->waiting = must_wait(request);
	mirror->waiting += request->waiting;
	if (!request->waiting)
		first(request);
}

/* A request's first step always starts a leg, so the list does not change meanwhile. */
static void admit_waiting(struct mirror *mirror)
{
	struct mirror_request *request;

	TAILQ_FOREACH(request, &mirror->requests, link) {
		if (!request->waiting || must_wait(request))
			continue;
		request->waiting = false;
		mirror->waiting--;
		request->next(request);
	}
}

static void leave(struct mirror_request *request)
{
	struct mirror *mirror = request->mirror;

	TAILQ_REMOVE(&mirror->requests, request, link);
	mirror->repairs -= is_repair(request->kind);
	request->io = NULL;
	if (!request->flying)
		recycle(request);
	if (mirror->waiting)
		admit_waiting(mirror);
}

void route_finish(struct mirror_request *request, int result)
{
	enum route_kind kind = request->kind;
	struct io *io = request->io;

	leave(request);
	answer(io, kind, result);
}

static bool is_in_service(const struct mirror_request *request, unsigned int index)
{
	const struct member *member = request->mirror->members[index];

	return member && request->legs[index].device == &member->device;
}

static void note_discard(struct mirror_request *request, struct member *member, int result)
{
	if (result == -EOPNOTSUPP)
		member->device.takes_discards = false;
	if (result == -EOPNOTSUPP && mirror_takes_discards(request->mirror))
		return;
	/* A file that has lost its space must be heard of. */
	if (result && request->result != -ENOSPC)
		request->result = result;
}

static void judge_member(struct mirror_request *request, unsigned int index, int result)
{
	struct member *member = request->mirror->members[index];

	if (request->legs[index].operation == IO_READ) {
		member->read_errors = result ? member->read_errors + 1 : 0;
		if (member->read_errors >= MOST_READ_ERRORS)
			mirror_fail(request->mirror, index, result);
	} else if (request->legs[index].operation == IO_DISCARD) {
		note_discard(request, member, result);
	} else if (result && !mirror_fail(request->mirror, index, result)) {
		request->result = result;
	}
}

static void leg_ended(struct io *leg, int result)
{
	struct mirror_request *request = leg->context;
	unsigned int index = leg - request->legs;
	unsigned int bit = 1u << index;

	request->flying &= ~bit;
	if (!request->io && !request->flying)
		recycle(request);
	if (!(request->awaited & bit))
		return;
	request->awaited &= ~bit;
	if (is_in_service(request, index))
		judge_member(request, index, result);
	request->results[index] = is_in_service(request, index) ? result : -ENODEV;
	if (!request->awaited)
		request->next(request);
}

void route_start_leg(struct mirror_request *request, unsigned int index,
		     enum io_operation operation, uint64_t offset, uint64_t length, void *buffer)
{
	request->legs[index] = (struct io){
		.device = &request->mirror->members[index]->device,
		.operation = operation,
		.offset = offset,
		.length = length,
		.buffer = buffer,
		.done = leg_ended,
		.context = request,
	};
	request->flying |= 1u << index;
	request->awaited |= 1u << index;
	io_start(&request->legs[index]);
}

unsigned int route_choose_reader(struct mirror *mirror)
{
	if (!mirror_is_whole(mirror))
		return !mirror_is_current(mirror, 0);

	uint32_t first = mirror->members[0]->device.stats.in_flight;
	uint32_t second = mirror->members[1]->device.stats.in_flight;

	mirror->last_reader = first == second ? !mirror->last_reader : second < first;
	return mirror->last_reader;
}

static void start_read(struct mirror_request *request);

static bool is_intact(const struct mirror *mirror, const struct io *io)
{
	for (uint64_t done = 0; done + CACHE_BLOCK_SIZE <= io->length; done += CACHE_BLOCK_SIZE)
		if (!mirror->is_intact(mirror->context, io->offset + done,
				       (const uint8_t *)io->buffer + done))
			return false;
	return true;
}

static void end_read(struct mirror_request *request)
{
	const struct mirror *mirror = request->mirror;
	struct io *io = request->io;
	unsigned int index = request->cursor;

	if (!is_in_service(request, index)) {
		/* The member that was left behind may still fill the buffer. */
		request->buffered = false;
		start_read(request);
		return;
	}
	if (request->buffered && !request->results[index])
		memcpy(io->buffer, request->buffer, io->length);
	if (!mirror_is_whole(mirror) || (!request->results[index] && is_intact(mirror, io))) {
		route_finish(request, request->results[index]);
		return;
	}
	leave(request);
	repair_start(io, ROUTE_REREAD);
}

static void start_read(struct mirror_request *request)
{
	const struct io *io = request->io;

	request->cursor = route_choose_reader(request->mirror);
	request->next = end_read;
	route_start_leg(request, request->cursor, IO_READ, io->offset, io->length,
			request->buffered ? request->buffer : io->buffer);
}

/* M2. If it has to wait, route_review() comes back to it. */
static void end_write(struct mirror_request *request)
{
	const struct mirror *mirror = request->mirror;

	if (mirror_is_settled(mirror))
		route_finish(request, request->result ? request->result : mirror->label_error);
}

static void start_write(struct mirror_request *request)
{
	const struct io *io = request->io;
	void *buffer = io->buffer;

	if (request->buffered)
		buffer = memcpy(request->buffer, io->buffer, io->length);
	request->next = end_write;
	for (unsigned int i = 0; i < MIRROR_MEMBERS; i++)
		if (request->mirror->members[i])
			route_start_leg(request, i, io->operation, io->offset, io->length, buffer);
}

static uint32_t largest_sector(const struct mirror *mirror)
{
	uint32_t largest = CACHE_SECTOR_SIZE;

	for (unsigned int i = 0; i < MIRROR_MEMBERS; i++) {
		const struct member *member = mirror->members[i];

		if (member)
			largest = MAX(largest, member->device.sector ? member->device.sector
								     : CACHE_BLOCK_SIZE);
	}
	return MIN(largest, CACHE_BLOCK_SIZE);
}

void route_start(struct io_queue *queue, struct io *io)
{
	const struct mirror *mirror = CONTAINER_OF(queue, struct mirror, queue);
	bool reads = io->operation == IO_READ;
	bool may_leave = reads ? mirror_is_whole(mirror) : mirror->members[0] && mirror->members[1];

	/* Only here is it known which members the write goes to. */
	if (io->operation == IO_WRITE && io->length % CACHE_BLOCK_SIZE)
		io->length = roundup(io->length, largest_sector(mirror));

	struct mirror_request *request = route_create(io, reads ? ROUTE_READ : ROUTE_WRITE,
						      may_leave && io->buffer ? io->length : 0);

	if (request)
		route_enter(request, reads ? start_read : start_write);
}

/* True if the request can take its next step. */
static bool review(struct mirror_request *request)
{
	unsigned int awaited = request->awaited;

	if (request->waiting)
		return false;
	if (!awaited)
		return mirror_is_settled(request->mirror);
	for (unsigned int i = 0; i < MIRROR_MEMBERS; i++) {
		if (!(awaited >> i & 1) || is_in_service(request, i) ||
		    (request->legs[i].buffer && !request->buffered))
			continue;
		request->awaited &= ~(1u << i);
		request->results[i] = -ENODEV;
	}
	return !request->awaited;
}

void route_review(struct mirror *mirror)
{
	struct io_list refused = STAILQ_HEAD_INITIALIZER(refused);
	struct mirror_request *next;

	STAILQ_CONCAT(&refused, &mirror->refused);
	for (struct io *io; (io = STAILQ_FIRST(&refused));) {
		STAILQ_REMOVE_HEAD(&refused, link);
		answer(io, io->result, -ENOMEM);
	}
	/* A step takes no request but its own out of the list. */
	for (struct mirror_request *request = TAILQ_FIRST(&mirror->requests); request;
	     request = next) {
		next = TAILQ_NEXT(request, link);
		if (review(request))
			request->next(request);
	}
}

static int run_on(const struct io *io, struct member *member)
{
	struct io leg = *io;

	leg.device = &member->device;
	return member->device.queue->operations->run(&leg);
}

int route_run(struct io *io)
{
	struct mirror *mirror = mirror_of(io);
	int result = -ENODEV;

	if (io->operation == IO_READ) {
		for (unsigned int i = 0; i < MIRROR_MEMBERS && result; i++)
			if (mirror_is_current(mirror, i))
				result = run_on(io, mirror->members[i]);
		return result;
	}
	for (unsigned int i = 0; i < MIRROR_MEMBERS; i++) {
		result = mirror->members[i] ? run_on(io, mirror->members[i]) : 0;
		if (result && !mirror_fail(mirror, i, result))
			return result;
	}
	return mirror_store_labels(mirror);
}

void route_destroy(struct mirror *mirror)
{
	struct mirror_request *next;

	for (struct mirror_request *request = TAILQ_FIRST(&mirror->spare_requests); request;
	     request = next) {
		next = TAILQ_NEXT(request, link);
		free(request->buffer);
		free(request);
	}
	TAILQ_INIT(&mirror->spare_requests);
}
