/*
 * The file or device that `reservations=` names. It holds one LUN's reservations twice, at 0 and at
 * 128 KiB, and the copies are written and flushed in that order. All of it blocks, and is safe on
 * any thread.
 */
#pragma once

#include "backing/io/io.h"

struct reservation_file {
	struct io_queue *queue;
	const char *path;
	const char *label; /* of the LUN, so that two never share a file */
	char *text;	   /* of RESERVATIONS_MAX_SIZE */
	struct error error;
};

/* A file of zeros has an empty text. Any other that is not this LUN's is refused untouched. */
int reservation_file_read(struct reservation_file *file);
int reservation_file_write(struct reservation_file *file);
