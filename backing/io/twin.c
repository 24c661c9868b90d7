#include "backing/io/twin.h"

#define STEPS 4

static void start_step(struct twin_write *twin);

static void step_ended(struct io *io, int result)
{
	struct twin_write *twin = io->context;

	if (result || ++twin->step == STEPS)
		twin->done(twin, result);
	else
		start_step(twin);
}

static void start_step(struct twin_write *twin)
{
	twin->io = (struct io){
		.device = twin->device, .operation = IO_FLUSH, .done = step_ended, .context = twin
	};
	if (twin->step % 2 == 0) {
		twin->io.operation = IO_WRITE;
		twin->io.offset = twin->offsets[twin->step / 2];
		twin->io.length = twin->length;
		twin->io.buffer = twin->buffer;
	}
	io_start(&twin->io);
}

void twin_start(struct twin_write *twin)
{
	twin->step = 0;
	start_step(twin);
}

int twin_run(const struct twin_write *twin)
{
	int result = 0;

	for (int turn = 0; turn < 2 && !result; turn++) {
		result =
			device_write(twin->device, twin->offsets[turn], twin->buffer, twin->length);
		if (!result)
			result = device_flush(twin->device);
	}
	return result;
}
