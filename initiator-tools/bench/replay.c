#include "initiator-tools/bench/replay.h"

#include <errno.h>

#include "classifier/class.h"
#include "common/macros.h"
#include "common/units.h"

/* Widens the request to whole sectors and checks that it is on the LUN. */
static int fit(const struct bench_replay *replay, struct trace_record *request, struct error *error)
{
	uint64_t size = replay->lun.size, sector = replay->lun.sector_size;
	uint64_t lead = request->offset % sector;

	if (request->length > (request->operation == TRACE_UNMAP ? size : SOURCE_LONGEST_TRANSFER))
		return error_set(error, -EINVAL, "%s: a request of %s is too long", replay->path,
				 units_size(request->length).text);
	request->offset -= lead;
	request->length = roundup(request->length + lead, sector);
	if (replay->wrap) {
		request->offset %= size;
		request->length = MIN(request->length, size - request->offset);
	}
	if (request->length > size || request->offset > size - request->length)
		return error_set(
			error, -EINVAL,
			"%s: a request at %s is beyond the LUN's %s; use a larger LUN or --wrap",
			replay->path, units_size(request->offset).text, units_size(size).text);
	return 1;
}

static int adapt(struct bench_replay *replay, struct trace_record *request, struct error *error)
{
	if (replay->first_volume < 0)
		replay->first_volume = request->volume;
	if (request->volume != replay->first_volume)
		return error_set(error, -EINVAL,
				 "%s has volumes %d and %d, if not more; choose one with --volume",
				 replay->path, replay->first_volume, request->volume);
	if (request->operation == TRACE_SYNC)
		return 1;
	if (request->operation != TRACE_READ && !replay->may_write)
		return error_set(
			error, -EPERM,
			"%s has writes, which destroy the LUN's data; allow that with --overwrite",
			replay->path);
	if (replay->io_class != REPLAY_AS_RECORDED)
		request->io_class = replay->io_class;
	else if (request->guessed)
		request->io_class = CLASS_NONE;
	return fit(replay, request, error);
}

static int next_request(struct bench_source *source, struct trace_record *request,
			struct error *error)
{
	struct bench_replay *replay = CONTAINER_OF(source, struct bench_replay, source);
	int result;

	while ((result = trace_read(replay->reader, request, error)) > 0) {
		if (request->operation == TRACE_LOST)
			replay->lost += request->length;
		else if (replay->volume == REPLAY_AS_RECORDED || request->volume == replay->volume)
			return adapt(replay, request, error);
	}
	return result;
}

int replay_open(struct bench_replay *replay, struct error *error)
{
	replay->source.next = next_request;
	replay->source.name = "replay";
	replay->first_volume = -1;
	return trace_open(replay->path, &replay->reader, error);
}

void replay_close(struct bench_replay *replay)
{
	if (replay->reader)
		trace_close(replay->reader);
	replay->reader = NULL;
}
