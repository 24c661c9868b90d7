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
