/* Holds back the transfers of some devices while their owner may have lost the right to them. */
#pragma once

#include "backing/io/io.h"

struct io_gate {
	uint64_t open_until_ns;
	bool shut; /* writes fail with -ENOLINK, and reads pass */
	struct io_list held;
};

/* For io_issue(). True if the gate has kept the I/O. */
bool io_gate_holds(struct io_gate *gate, struct io *io);
/* Starts or fails whatever need not wait any longer. */
void io_gate_set(struct io_gate *gate, uint64_t open_until_ns, bool shut);
