#include "initiator-tools/bench/worker.h"

#include <errno.h>
#include <stdlib.h>

#include "common/cli.h"
#include "common/clock.h"
#include "common/macros.h"
#include "initiator-tools/bench/noise.h"

#define MOST_COMPLAINTS 10
#define LONGEST_CATCH_UP_NS (100 * NS_PER_MS)

int worker_init(struct worker *worker, struct crew *crew, struct source *source, struct dss *dss)
{
	worker->crew = crew;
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

void worker_free(struct worker *worker)
{
	for (unsigned int i = 0; worker->slots && i < worker->source->depth; i++) {
		free(worker->slots[i].in.bytes);
		free(worker->slots[i].out.bytes);
	}
	free(worker->slots);
}

static void complain(struct worker *worker, const char *message, bool fatal)
{
	struct crew *crew = worker->crew;

	if (crew->complaints++ < MOST_COMPLAINTS)
		cli_warn("%s: %s", worker->source->name, message);
	crew->failed = true;
	crew->stopping |= fatal || !crew->keep_going;
}

static void verify(struct slot *slot, struct ledger *ledger)
{
	const struct trace_record *request = &slot->request;
	struct error error;

	if (request->operation == TRACE_WRITE)
		ledger_record(ledger, slot->out.bytes, request->offset, request->length);
	else if (request->operation == TRACE_UNMAP &&
		 dss_get(slot->worker->dss, DSS_PROPERTY_UNMAP_ZEROES))
		ledger_record(ledger, NULL, request->offset, request->length);
	else if (request->operation == TRACE_READ &&
		 ledger_check(ledger, slot->in.bytes, request->offset, request->length, &error))
		complain(slot->worker, error.message, false);
}

static void completed(void *context, int result)
{
	struct slot *slot = context;
	struct worker *worker = slot->worker;
	struct tally *tally = &worker->tallies[slot->request.operation];

	worker->last_ns = clock_monotonic_ns();
	if (result) {
		worker->errors++;
		complain(worker, dss_error(worker->dss),
			 result == -ETIMEDOUT || result == -ESTALE || result == -ENOTCONN);
	} else {
		tally->bytes += slot->request.length;
		latency_add(&tally->latency, worker->last_ns - slot->sent_ns);
		if (worker->crew->ledger)
			verify(slot, worker->crew->ledger);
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
static bool must_wait(const struct crew *crew, const struct trace_record *request)
{
	for (const struct worker *other = crew->workers; other < crew->workers + crew->count;
	     other++)
		for (unsigned int i = 0; i < other->source->depth; i++)
			if (other->slots[i].sent_ns && clash(request, &other->slots[i].request))
				return true;
	return false;
}

static bool make_room(struct slot *slot)
{
	bool write = slot->request.operation == TRACE_WRITE;
	struct buffer *buffer = write ? &slot->out : &slot->in;
	size_t length = slot->request.length;

	if (slot->request.operation > TRACE_WRITE || length <= buffer->capacity)
		return true;
	free(buffer->bytes);
	buffer->bytes = malloc(length);
	buffer->capacity = buffer->bytes ? length : 0;
	/* Zeros would flatter a target that compresses or leaves holes. */
	if (write)
		noise_fill(buffer->bytes, buffer->capacity / sizeof(uint64_t),
			   (uintptr_t)slot << 16);
	return buffer->bytes;
}

static int submit(struct slot *slot)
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

static void start(struct slot *slot, uint64_t now_ns)
{
	const struct trace_record *request = &slot->request;
	struct worker *worker = slot->worker;
	struct ledger *ledger = worker->crew->ledger;

	if (ledger && request->operation != TRACE_READ)
		ledger_doubt(ledger, request->offset, request->length);
	if (ledger && request->operation == TRACE_WRITE)
		ledger_make_data(ledger, slot->out.bytes, request->offset, request->length);
	slot->sent_ns = now_ns;
	worker->in_flight++;

	int result = submit(slot);

	if (result) {
		completed(slot, result);
		worker->crew->stopping = true;
	}
}

/* A free slot with the source's next request in it, or NULL. */
static struct slot *take_next(struct worker *worker, uint64_t now_ns)
{
	struct slot *slot = worker->free;
	struct source *source = worker->source;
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

void worker_fill(struct worker *worker, uint64_t now_ns)
{
	const struct crew *crew = worker->crew;

	while (!crew->stopping) {
		struct slot *slot = worker->blocked ? worker->blocked : take_next(worker, now_ns);

		worker->blocked =
			slot && crew->ledger && must_wait(crew, &slot->request) ? slot : NULL;
		if (!slot || worker->blocked)
			return;
		start(slot, now_ns);
	}
}

bool worker_is_done(const struct worker *worker)
{
	return worker->exhausted && !worker->blocked && !worker->in_flight;
}
