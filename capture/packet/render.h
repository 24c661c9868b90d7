/* Describes one packet in a line. No byte of its payload reaches the output. */
#pragma once

#include <stdio.h>

#include "capture/packet/packet.h"
#include "capture/packet/writer.h"

/* Neither ends the line. origin may be NULL. */
void packet_render_text(FILE *file, const struct packet *packet,
			const struct packet_origin *origin);
void packet_render_json(FILE *file, const struct packet *packet,
			const struct packet_origin *origin);

/* RFC 3339 in UTC, always with nine decimals so that lines align and sort. */
void packet_render_time(FILE *file, int64_t time);
