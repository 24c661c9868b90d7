/* Making one member's blocks equal to the other's. */
#include <errno.h>
#include <string.h>

#include "backing/mirror/route.h"

static uint8_t *block_of(const struct mirror_request *request, unsigned int index, uint64_t block)
{
	return request->buffer + index * request->io->length + block * CACHE_BLOCK_SIZE;
}

/* A place may have been given to another device while this request ran. */
static bool was_read(const struct mirror_request *request, unsigned int index)
{
	return request->results[index] != -ENODEV && mirror_is_current(request->mirror, index) &&
	       !(request->flying >> index & 1);
}

static bool is_good(const struct mirror_request *request, unsigned int index, uint64_t block)
{
	const struct mirror *mirror = request->mirror;

	return !request->results[index] &&
	       mirror->is_intact(mirror->context, request->io->offset + block * CACHE_BLOCK_SIZE,
				 block_of(request, index, block));
}

static void mend_next(struct mirror_request *request)
{
	struct io *io = request->io;

	while (request->cursor < io->length / CACHE_BLOCK_SIZE) {
		uint64_t block = request->cursor++;
		bool good[] = { is_good(request, 0, block), is_good(request, 1, block) };
		unsigned int source = !good[0] && (good[1] || request->results[0]);
		uint8_t *data = block_of(request, source, block);

		if (request->results[source]) {
			route_finish(request, -EIO);
			return;
		}
		memcpy((uint8_t *)io->buffer + block * CACHE_BLOCK_SIZE, data, CACHE_BLOCK_SIZE);
		if (good[0] != good[1] && was_read(request, !source)) {
			request->mirror->mended_blocks++;
			request->mirror->members[!source]->mended_blocks++;
			route_start_leg(request, !source, IO_WRITE,
					io->offset + block * CACHE_BLOCK_SIZE, CACHE_BLOCK_SIZE,
					data);
			return;
		}
	}
	route_finish(request, 0);
}

static void compare(struct mirror_request *request)
{
	for (unsigned int i = 0; i < MIRROR_MEMBERS; i++) {
		if (request->io->length > CACHE_BLOCK_SIZE && request->results[i] &&
		    was_read(request, i)) {
			route_finish(request, request->results[i]);
			return;
		}
	}
	request->next = mend_next;
	mend_next(request);
}

static void read_all(struct mirror_request *request)
{
	request->next = compare;
	for (unsigned int i = 0; i < MIRROR_MEMBERS; i++) {
		request->results[i] = -ENODEV;
		if (mirror_is_current(request->mirror, i))
			route_start_leg(request, i, IO_READ, request->io->offset,
					request->io->length, block_of(request, i, 0));
	}
}

void repair_start(struct io *io, enum route_kind kind)
{
	struct mirror_request *request = route_create(io, kind, MIRROR_MEMBERS * io->length);

	if (request)
		route_enter(request, read_all);
}

void mirror_start_mending(struct io *io)
{
	repair_start(io, ROUTE_MEND);
}

/* If the write failed, the member has been expelled. */
static void end_copy(struct mirror_request *request)
{
	route_finish(request, request->results[request->cursor]);
}

static void write_copy(struct mirror_request *request)
{
	const struct io *io = request->io;
	unsigned int target = !request->cursor;
	int result = request->results[request->cursor];

	request->next = end_copy;
	if (result)
		memset(request->buffer, 0, io->length);
	if ((result && io->length > CACHE_BLOCK_SIZE) || !request->mirror->members[target])
		route_finish(request, result);
	else
		route_start_leg(request, target, IO_WRITE, io->offset, io->length, request->buffer);
}

static void read_source(struct mirror_request *request)
{
	request->cursor = route_choose_reader(request->mirror);
	request->next = write_copy;
	route_start_leg(request, request->cursor, IO_READ, request->io->offset, request->io->length,
			request->buffer);
}

void mirror_start_copying(struct io *io)
{
	struct mirror_request *request = route_create(io, ROUTE_COPY, io->length);

	if (request)
		route_enter(request, read_source);
}
