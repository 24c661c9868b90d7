#include "backing/io/gate.h"

#include <errno.h>

static bool passes(const struct io_gate *gate, const struct io *io, uint64_t now_ns)
{
	if (!io_changes_data(io) && (gate->shut || io->operation != IO_READ))
		return true;
	return !gate->shut && now_ns < gate->open_until_ns;
}

bool io_gate_holds(struct io_gate *gate, struct io *io)
{
	if (passes(gate, io, io->started_ns))
		return false;
	STAILQ_INSERT_TAIL(&gate->held, io, link);
	return true;
}

void io_gate_set(struct io_gate *gate, uint64_t open_until_ns, bool shut)
{
	struct io_list waiting = STAILQ_HEAD_INITIALIZER(waiting);

	gate->open_until_ns = open_until_ns;
	gate->shut = shut;
	STAILQ_CONCAT(&waiting, &gate->held);
	for (struct io *io; (io = STAILQ_FIRST(&waiting));) {
		struct io_queue *queue = io->device->queue;

		STAILQ_REMOVE_HEAD(&waiting, link);
		if (passes(gate, io, queue->operations->now(queue)))
			queue->operations->start(queue, io);
		else if (shut)
			io_complete(io, -ENOLINK);
		else
			STAILQ_INSERT_TAIL(&gate->held, io, link);
	}
}
