/* A DNS message, alone or in a stream. */
#include "tests/fuzz/name_properties.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	parse_dns(data, size, CHECKING_SINK);
	check_stream_parser(parse_dns_stream, data, size);
	return 0;
}
