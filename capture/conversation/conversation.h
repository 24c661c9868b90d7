/* Reads what was said in a flow, from any kind of archive. */
#pragma once

#include "capture/conversation/piece.h"
#include "capture/query/archive.h"

/*
 * `flow` is a row of the answer to ASK_FLOWS for `listed`. Returns 0, -errno, or what the reader
 * stopped with, which must be positive. Unless it fails, it gives the report of the flow's time.
 */
int conversation_read(struct archive *archive, const struct archive_query *listed,
		      const json_t *flow, const struct piece_reader *reader, json_t **report,
		      struct error *error);

/* {"from", "time", "offset", "length"}, and "data" in base64 unless it is a hole. */
json_t *json_of_piece(const struct piece *piece);
json_t *json_of_bytes(const uint8_t *bytes, size_t length);

/* Adds to a report the gaps, warnings and incompleteness of another, without repeating any. */
void report_absorb(json_t *report, const json_t *other);
