/* Reads a file, and writes every byte of every packet that it gives. */
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#include "capture/packet/reader.h"
#include "capture/packet/writer.h"
#include "common/error.h"
#include "common/macros.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static void copy_packets(struct packet_reader *reader)
{
	FILE *sink = fopen("/dev/null", "we");

	if (!sink)
		abort();

	struct packet_writer *writer = packet_writer_create(sink, "output", PACKET_FORMAT_PCAPNG);
	struct packet packets[3];
	struct error error;
	int count;

	/* A little compressed input can hold millions of empty packets. */
	while (packet_reader_progress(reader).packets < 1000 &&
	       (count = packet_reader_next(reader, packets, ARRAY_LENGTH(packets), &error)) > 0)
		for (const struct packet *packet = packets; packet < packets + count; packet++)
			if (packet->captured_length > PACKET_MAX_LENGTH || packet->time < 0 ||
			    packet->time > PACKET_MAX_TIME ||
			    packet_writer_add(writer, packet, NULL, &error))
				abort();
	packet_writer_destroy(writer);
	fclose(sink);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	int fd = memfd_create("capture", 0);
	struct packet_reader *reader;
	struct error error;

	if (pwrite(fd, data, size, 0) != (ssize_t)size)
		abort();
	if (!packet_reader_open_fd(fd, "input", &reader, &error)) {
		copy_packets(reader);
		packet_reader_close(reader);
	}
	close(fd);
	return 0;
}
