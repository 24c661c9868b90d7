/* HTTP requests, and what may come before them. */
#include "tests/fuzz/name_properties.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	check_stream_parser(parse_http, data, size);
	if (size && preamble_size(data, size) >= size)
		abort();
	return 0;
}
