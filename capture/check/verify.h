/* Proves a stream's index against its packets: every key of every packet must be found in it. */
#pragma once

#include "capture/writer/view.h"

struct verification {
	/* Given by the caller, who zeroes the rest. `progress` may be NULL. */
	void (*progress)(void *context, uint32_t chunk_bytes);
	void *context;

	bool faulty;
	struct error fault; /* the first */
	uint64_t packets;   /* that were read and found in the index */
	struct array lost;  /* struct totals of each chunk that is damaged; the caller frees it */
};

/* Returns 0 if the verification ran, whatever it found. */
int verify_stream(const struct archive_view *view, const struct stream_view *stream,
		  struct verification *verification, struct error *error);
