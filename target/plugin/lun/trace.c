#include "target/plugin/lun/trace.h"

#include "classifier/class.h"
#include "common/clock.h"
#include "common/trace/trace.h"

/* Half a million records: some seconds at full speed. */
#define BACKLOG_LIMIT (16U << 20)

void tracer_start(struct tracer *tracer, struct shared_cache *shared, struct send_buffer *buffer,
		  const struct volume *only)
{
	uint8_t header[TRACE_HEADER_SIZE];

	*tracer = (struct tracer){
		.buffer = buffer,
		.volume = only ? (int)volume_number(only) : -1,
		.start_ns = clock_monotonic_ns(),
	};
	trace_encode_header(header, clock_realtime_ns());
	send_buffer_add(buffer, header, sizeof(header));
	list_add_tail(&tracer->link, &shared->tracers);
}

static bool append(struct tracer *tracer, struct trace_record record)
{
	uint8_t bytes[TRACE_RECORD_SIZE];

	record.time_ns = clock_monotonic_ns() - tracer->start_ns;
	trace_encode_record(bytes, &record);
	return send_buffer_length(tracer->buffer) < BACKLOG_LIMIT &&
	       send_buffer_add(tracer->buffer, bytes, sizeof(bytes));
}

void tracer_catch_up(struct tracer *tracer)
{
	if (tracer->lost && append(tracer, (struct trace_record){ .operation = TRACE_LOST,
								  .length = tracer->lost }))
		tracer->lost = 0;
}

void trace_request(struct shared_cache *shared, const struct volume *volume,
		   const struct cache_request *request)
{
	static const enum trace_operation operations[] = {
		[CACHE_READ] = TRACE_READ,    [CACHE_WRITE] = TRACE_WRITE,
		[CACHE_MODIFY] = TRACE_WRITE, [CACHE_PREFETCH] = TRACE_READ,
		[CACHE_ZERO] = TRACE_UNMAP,   [CACHE_UNMAP] = TRACE_UNMAP,
		[CACHE_SYNC] = TRACE_SYNC,
	};
	struct tracer *tracer;

	if (request->operation == CACHE_EXTENT ||
	    (request->operation == CACHE_PREFETCH && request->io_class == CLASS_EVICT))
		return;

	struct trace_record record = {
		.offset = request->offset,
		.length = request->length,
		.operation = operations[request->operation],
		.io_class = request->io_class,
		.volume = volume_number(volume),
		.guessed = request->guessed,
		.fua = request->durable,
	};

	list_for_each_entry(tracer, &shared->tracers, link)
	{
		if (tracer->volume >= 0 && tracer->volume != record.volume)
			continue;
		tracer_catch_up(tracer);
		if (tracer->lost || !append(tracer, record))
			tracer->lost++;
	}
}
