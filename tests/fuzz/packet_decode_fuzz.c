/* Two bytes of link type, then a packet. */
#include <stdlib.h>

#include "capture/packet/render.h"
#include "tests/fuzz/decode_properties.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	static FILE *sink;

	if (size < 2)
		return 0;
	if (!sink)
		sink = fopen("/dev/null", "we");

	struct packet packet = { .data = data + 2,
				 .captured_length = size - 2,
				 .link_type = load_be16(data) & 0x1ff };

	if (!decodes_consistently(packet))
		abort();
	packet_render_text(sink, &packet, NULL);
	packet_render_json(sink, &packet, NULL);
	return 0;
}
