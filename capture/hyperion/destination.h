/* Where import and hold store packets: the volume's recorder if it has one, or else the volume. */
#pragma once

#include "capture/hyperion/options.h"

struct destination {
	struct archive *archive;
	struct archive_writer *writer; /* NULL if it is the recorder's */
};

/* These return an exit status, having said what went wrong. */
int destination_open(const struct archive_source *source, struct destination *destination);
int destination_close(struct destination *destination);

/* Tells what a finished store has overwritten or left out. Returns an exit status. */
int destination_warn(const json_t *outcome);
