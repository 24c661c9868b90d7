/* Prints each packet of the named capture files as JSON, to compare with other decoders. */
#include "capture/packet/reader.h"
#include "capture/packet/writer.h"
#include "common/cli.h"
#include "common/error.h"

static int describe(const char *path, struct packet_writer *writer, struct error *error)
{
	struct packet_origin origin = { .stream = path };
	struct packet_reader *reader;
	struct packet packet;
	int status = packet_reader_open(path, &reader, error);

	if (status)
		return status;
	while ((status = packet_reader_next(reader, &packet, 1, error)) > 0)
		if ((status = packet_writer_add(writer, &packet, &origin, error)))
			break;
	packet_reader_close(reader);
	return status;
}

int main(int argc, char **argv)
{
	struct packet_writer *writer = packet_writer_create(stdout, "output", PACKET_FORMAT_JSON);
	struct error error;
	int status = CLI_OK;

	if (!writer)
		return cli_fail("out of memory");
	for (int i = 1; i < argc; i++)
		if (describe(argv[i], writer, &error))
			status = cli_fail("%s", error.message);
	packet_writer_destroy(writer);
	return cli_finish(status);
}
