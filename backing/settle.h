/*
 * Flushes a volume's disk. A block that matches the disk counts as clean only after a flush, since
 * until then the disk may lose its copy. Such blocks wait here, marked with their flush's parity.
 */
#pragma once

#include "backing/io/io.h"
#include "backing/rounds.h"

struct volume;

struct slot_list {
	uint32_t *slots;
	size_t count, size;
};

struct settler {
	struct rounds flushes;
	uint64_t writes, flushing_writes, flushed_writes; /* counts of ended disk writes */
	uint64_t acknowledged_writes; /* the count at the last one that a host was told about */
	int unreported_error;	      /* a flush failed with such writes at stake */

	struct slot_list waiting[2];
	size_t settled; /* of the list whose flush ended last */
	uint64_t waiting_since_ns;
	struct io io;
};

void settler_destroy(struct settler *settler);
size_t settler_memory(const struct settler *settler);

static inline bool settler_is_flushed(const struct settler *settler)
{
	return settler->flushed_writes == settler->writes;
}

/* The disk holds this dirty or tentative block now. */
void settler_add(struct volume *volume, uint32_t slot);
/* Asks for a flush if it would achieve anything. Returns a ticket for `flushes`. */
uint64_t settler_request(struct settler *settler);
bool settler_is_idle(const struct settler *settler);
void settler_advance(struct volume *volume);
