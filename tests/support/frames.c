#include "tests/support/frames.h"

#include <check.h>
#include <stdlib.h>

struct packet frame_from_hex(uint16_t link_type, const char *hex, uint8_t bytes[FRAME_MAX_SIZE])
{
	uint32_t length = 0;

	for (; *hex; hex++) {
		if (*hex == ' ')
			continue;
		ck_assert(hex[1] && hex[1] != ' ' && length < FRAME_MAX_SIZE);
		bytes[length++] = strtoul((char[]){ hex[0], hex[1], '\0' }, NULL, 16);
		hex++;
	}
	return (struct packet){ .data = bytes,
				.captured_length = length,
				.wire_length = length,
				.link_type = link_type };
}
