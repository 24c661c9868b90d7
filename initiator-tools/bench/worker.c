#include "initiator-tools/bench/worker.h"

#include <errno.h>
#include <stdlib.h>

#include "common/cli.h"
#include "common/clock.h"
#include "common/macros.h"
#include "initiator-tools/bench/prng.h"

#define MOST_COMPLAINTS 10
#define LONGEST_CATCH_UP_NS (100 * NS_PER_MS)

int worker_init(struct bench_worker *worker, struct worker_pool *pool, struct bench_source *source,
		struct dss *dss)
{
	worker->pool = pool;
	worker->source = source;
	worker->dss = dss;
	worker->slots = calloc(source->depth, sizeof(*worker->slots));
	if (!worker->slots)
		return -ENOMEM;
	for (unsigned int i = 0; i < source->depth; i++) {
		worker->slots[i].worker = worker;
		worker->slots[i].next_free = worker->free;
		worker->free = &worker->slots[i];
	}
	return 0;
}

void worker_free(struct bench_worker *worker)
{
	for (unsigned int i = 0; worker->slots && i < worker->source->depth; i++) {
		free(worker->slots[i].in.bytes);
		free(worker->slots[i].out.bytes);
	}
	free(worker->slots);
}

static void complain(struct bench_worker *worker, const char *message, bool fatal)
{
	struct worker_pool *pool = worker->pool;

	if (pool->complaints++ < MOST_COMPLAINTS)
		cli_warn("%s: %s", worker->source->name, message);
	pool->failed = true;
	pool->stopping |= fatal || !pool->keep_going;
}

static void verify(struct bench_slot *slot, struct checksum_table *checksums)
{
	const struct trace_record *request = &slot->request;
	struct error error;

	if (request->operation == TRACE_WRITE)
		checksums_record(checksums, slot->out.bytes, request->offset, request->length);
	else if (request->operation == TRACE_UNMAP &&
		 dss_get(slot->worker->dss, DSS_PROPERTY_UNMAP_ZEROES))
		checksums_record(checksums, NULL, request->offset, request->length);
	else if (request->operation == TRACE_READ &&
		 checksums_check(checksums, slot->in.bytes, request->offset, request->length,
				 &error))
		complain(slot->worker, error.message, false);
}

static void completed(void *context, int result)
{
	struct bench_slot *slot = context;
	struct bench_worker *worker = slot->worker;
	struct bench_tally *tally = &worker->tallies[slot->request.operation];

	worker->last_ns = clock_monotonic_ns();
	if (result) {
		worker->errors++;
		complain(worker, dss_error(worker->dss),
			 result == -ETIMEDOUT || result == -ESTALE || result == -ENOTCONN);
	} else {
		tally->bytes += slot->request.length;
		latency_add(&tally->latency, worker->last_ns - slot->sent_ns);
		if (worker->pool->checksums)
			verify(slot, worker->pool->checksums);
	}
	slot->sent_ns = 0;
	slot->next_free = worker->free;
	worker->free = slot;
	worker->in_flight--;
}

static bool clash(const struct trace_record *one, const struct trace_record *other)
{
	return (one->operation != TRACE_READ || other->operation != TRACE_READ) &&
	       one->offset < other->offset + other->length &&
	       other->offset < one->offset + one->length;
}

/* SCSI leaves the outcome of overlapping requests open, so there would be nothing to check. */
static bool must_wait(const struct worker_pool *pool, const struct trace_record *request)
{
	for (const struct bench_worker *other = pool->workers; other < pool->workers + pool->count;
	     other++)
		for (unsigned int i = 0; i < other->source->depth; i++)
			if (other->slots[i].sent_ns && clash(request, &other->slots[i].request))
				return true;
	return false;
}

static bool make_room(struct bench_slot *slot)
{
	bool write = slot->request.operation == TRACE_WRITE;
	struct bench_buffer *buffer = write ? &slot->out : &slot->in;
	size_t length = slot->request.length;

	if (slot->request.operation > TRACE_WRITE || length <= buffer->capacity)
		return true;
	free(buffer->bytes);
	buffer->bytes = malloc(length);
	buffer->capacity = buffer->bytes ? length : 0;
	/* Zeros would flatter a target that compresses or leaves holes. */
	if (write)
		prng_fill(buffer->bytes, buffer->capacity / sizeof(uint64_t),
			  (uintptr_t)slot << 16);
	return buffer->bytes;
}

static int submit(struct bench_slot *slot)
{
	const struct trace_record *request = &slot->request;
	unsigned int flags = request->io_class | (request->fua ? DSS_FUA : 0);
	struct dss *dss = slot->worker->dss;

	switch (request->operation) {
	case TRACE_READ:
		return dss_read(dss, slot->in.bytes, request->length, request->offset, flags,
				completed, slot);
	case TRACE_WRITE:
		return dss_write(dss, slot->out.bytes, request->length, request->offset, flags,
				 completed, slot);
	case TRACE_UNMAP:
		return dss_unmap(dss, request->length, request->offset, completed, slot);
	default:
		return dss_flush(dss, completed, slot);
	}
}

static void start(struct bench_slot *slot, uint64_t now_ns)
{
	const struct trace_record *request = &slot->request;
	struct bench_worker *worker = slot->worker;
	struct checksum_table *checksums = worker->pool->checksums;

	if (checksums && request->operation != TRACE_READ)
		checksums_doubt(checksums, request->offset, request->length);
	if (checksums && request->operation == TRACE_WRITE)
		checksums_make_data(checksums, slot->out.bytes, request->offset, request->length);
	slot->sent_ns = now_ns;
	worker->in_flight++;

	int result = submit(slot);

	if (result) {
		completed(slot, result);
		worker->pool->stopping = true;
	}
}

/* A free slot with the source's next request in it, or NULL. */
static struct bench_slot *take_next(struct bench_worker *worker, uint64_t now_ns)
{
	struct bench_slot *slot = worker->free;
	struct bench_source *source = worker->source;
	struct error error;

	if (!slot || worker->exhausted || now_ns < worker->due_ns)
		return NULL;

	int result = source->next(source, &slot->request, &error);

	if (result > 0 && slot->request.operation == TRACE_SYNC)
		slot->request.length = 0;
	if (result > 0 && !make_room(slot))
		result = error_set(&error, -ENOMEM, "out of memory; lower the depth or the block");
	if (result < 0)
		complain(worker, error.message, true);
	if (result <= 0) {
		worker->exhausted = true;
		return NULL;
	}
	if (source->rate) {
		if (now_ns - worker->due_ns > LONGEST_CATCH_UP_NS)
			worker->due_ns = now_ns;
		worker->due_ns += NS_PER_SECOND / source->rate;
	}
	worker->free = slot->next_free;
	return slot;
}

void worker_fill(struct bench_worker *worker, uint64_t now_ns)
{
	const struct worker_pool *pool = worker->pool;

	while (!pool->stopping) {
		struct bench_slot *slot =
			worker->blocked ? worker->blocked : take_next(worker, now_ns);

		worker->blocked =
			slot && pool->checksums && must_wait(pool, &slot->request) ? slot : NULL;
		if (!slot || worker->blocked)
			return;
		start(slot, now_ns);
	}
}

bool worker_is_done(const struct bench_worker *worker)
{
	return worker->exhausted && !worker->blocked && !worker->in_flight;
}
