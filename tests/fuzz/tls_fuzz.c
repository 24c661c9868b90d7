/* A ClientHello: bare, or in the records of TLS or DTLS. */
#include "tests/fuzz/name_properties.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	check_stream_parser(parse_tls, data, size);
	check_stream_parser(parse_client_hello, data, size);
	parse_dtls(data, size, CHECKING_SINK);
	return 0;
}
