/* HTTP requests. */
#include "tests/fuzz/name_properties.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	check_stream_parser(parse_http, data, size);
	return 0;
}
