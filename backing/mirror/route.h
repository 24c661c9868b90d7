/* Requests on their way to the members. Private to this folder. */
#pragma once

#include "backing/mirror/mirror.h"

enum route_kind {
	ROUTE_READ,
	ROUTE_WRITE,  /* or a flush or a discard */
	ROUTE_REREAD, /* a read that has turned into mending */
	ROUTE_MEND,
	ROUTE_COPY,
};

struct mirror_request {
	struct mirror *mirror;
	struct io *io; /* NULL once it is answered, which may be before a hung member answers */
	enum route_kind kind;
	bool waiting; /* for an earlier request in its range */
	int result;
	/* Runs whenever no leg is awaited any longer. */
	void (*next)(struct mirror_request *request);

	struct io legs[MIRROR_MEMBERS];
	int results[MIRROR_MEMBERS];
	unsigned int flying, awaited; /* a bit for each leg */
	/* Legs use this in place of the caller's buffer, so that they can be left behind. */
	uint8_t *buffer;
	size_t buffer_size;
	bool buffered;

	uint64_t cursor;
	TAILQ_ENTRY(mirror_request) link;
};

void route_start(struct io_queue *queue, struct io *io);
int route_run(struct io *io);
/* Stops waiting for expelled members, and ends what waited for the labels. */
void route_review(struct mirror *mirror);
void route_destroy(struct mirror *mirror);

/* NULL if there is no memory; the I/O then ends by itself. */
struct mirror_request *route_create(struct io *io, enum route_kind kind, size_t buffer_size);
/* Runs `first` once no earlier request is in its way. */
void route_enter(struct mirror_request *request, void (*first)(struct mirror_request *request));
void route_start_leg(struct mirror_request *request, unsigned int index,
		     enum io_operation operation, uint64_t offset, uint64_t length, void *buffer);
void route_finish(struct mirror_request *request, int result);
/* repair.c. Reads every current member, for ROUTE_MEND or ROUTE_REREAD. */
void repair_start(struct io *io, enum route_kind kind);
/* One of the current members. */
unsigned int route_choose_reader(struct mirror *mirror);
