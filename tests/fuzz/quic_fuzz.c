/* A QUIC packet, and the frames in one, which no fuzzer could encrypt. */
#include "capture/names/quic.h"
#include "tests/fuzz/name_properties.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	static struct quic_initial initial;
	struct payload piece;

	quic_open(&initial, data, size);
	initial.length = size < QUIC_MAX_PACKET ? size : QUIC_MAX_PACKET;
	initial.next = 0;
	memcpy(initial.frames, data, initial.length);
	while (quic_next_piece(&initial, &piece))
		if (piece.bytes + piece.length > initial.frames + initial.length)
			abort();
	return 0;
}
