#include "capture/packet/writer.h"

#include <errno.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#include "capture/packet/file_format.h"
#include "capture/packet/render.h"
#include "common/error.h"
#include "common/macros.h"

#define NAME_SIZE 256

struct output_interface {
	uint16_t link_type;
	char monitor[NAME_SIZE / 2];
	char stream[NAME_SIZE / 2];
};

struct packet_writer {
	FILE *file;
	char *name;
	enum packet_format format;
	struct output_interface *interfaces;
	size_t interface_count;
	size_t last_interface;
};

int packet_format_parse(const char *name, enum packet_format *format)
{
	static const char *const names[] = {
		[PACKET_FORMAT_TEXT] = "text",
		[PACKET_FORMAT_JSON] = "json",
		[PACKET_FORMAT_PCAP] = "pcap",
		[PACKET_FORMAT_PCAPNG] = "pcapng",
	};

	for (size_t i = 0; i < ARRAY_LENGTH(names); i++) {
		if (!strcasecmp(name, names[i])) {
			*format = i;
			return 0;
		}
	}
	return -EINVAL;
}

struct packet_writer *packet_writer_create(FILE *file, const char *name, enum packet_format format)
{
	struct packet_writer *writer = calloc(1, sizeof(*writer));

	if (!writer)
		return NULL;
	*writer = (struct packet_writer){ .file = file, .name = strdup(name), .format = format };
	if (writer->name)
		return writer;
	free(writer);
	return NULL;
}

/* Both formats are in the writer's byte order. Failures show in the stream's error flag. */
static void put(struct packet_writer *writer, const void *bytes, size_t size)
{
	if (size)
		fwrite_unlocked(bytes, 1, size, writer->file);
}

static void put_word(struct packet_writer *writer, uint32_t word)
{
	put(writer, &word, sizeof(word));
}

static void put_halves(struct packet_writer *writer, uint16_t first, uint16_t second)
{
	put(writer, (uint16_t[]){ first, second }, 4);
}

static size_t padded(size_t size)
{
	return (size + 3) / 4 * 4;
}

static void put_padded(struct packet_writer *writer, const void *bytes, size_t size)
{
	put(writer, bytes, size);
	put(writer, "\0\0\0", padded(size) - size);
}

static size_t option_size(size_t size)
{
	return size ? 4 + padded(size) : 0;
}

static void put_option(struct packet_writer *writer, uint16_t code, const void *value, size_t size)
{
	if (!size)
		return;
	put_halves(writer, code, size);
	put_padded(writer, value, size);
}

static void put_pcap_header(struct packet_writer *writer, uint16_t link_type)
{
	put_word(writer, PCAP_MAGIC_NANOSECONDS);
	put_halves(writer, 2, 4);
	put(writer, (uint32_t[]){ 0, 0, PACKET_MAX_LENGTH, link_type }, 16);
}

static void put_section_header(struct packet_writer *writer)
{
	static const char application[] = "hyperion " PACKAGE_VERSION;
	uint32_t length = 32 + option_size(sizeof(application) - 1);
	int64_t unknown_length = -1;

	put(writer, (uint32_t[]){ PCAPNG_SECTION, length, PCAPNG_BYTE_ORDER_MAGIC }, 12);
	put_halves(writer, 1, 0);
	put(writer, &unknown_length, sizeof(unknown_length));
	put_option(writer, PCAPNG_SECTION_APPLICATION, application, sizeof(application) - 1);
	put(writer, (uint32_t[]){ PCAPNG_OPTION_END, length }, 8);
}

static void put_interface(struct packet_writer *writer, const struct output_interface *interface)
{
	char name[NAME_SIZE];
	size_t name_size =
		snprintf(name, sizeof(name), "%s%s%s", interface->monitor,
			 *interface->monitor && *interface->stream ? "/" : "", interface->stream);
	uint8_t nanoseconds = 9;
	uint32_t length = 24 + option_size(name_size) + option_size(sizeof(nanoseconds));

	put(writer, (uint32_t[]){ PCAPNG_INTERFACE, length }, 8);
	put_halves(writer, interface->link_type, 0);
	put_word(writer, PACKET_MAX_LENGTH);
	put_option(writer, PCAPNG_INTERFACE_NAME, name, name_size);
	put_option(writer, PCAPNG_TIME_RESOLUTION, &nanoseconds, sizeof(nanoseconds));
	put(writer, (uint32_t[]){ PCAPNG_OPTION_END, length }, 8);
}

static int add_interface(struct packet_writer *writer, uint16_t link_type, const char *monitor,
			 const char *stream, struct error *error)
{
	struct output_interface *interfaces =
		reallocarray(writer->interfaces, writer->interface_count + 1, sizeof(*interfaces));

	if (!interfaces)
		return error_set(error, -ENOMEM, "%s: out of memory", writer->name);
	writer->interfaces = interfaces;
	writer->last_interface = writer->interface_count++;

	struct output_interface *interface = &interfaces[writer->last_interface];

	interface->link_type = link_type;
	snprintf(interface->monitor, sizeof(interface->monitor), "%s", monitor);
	snprintf(interface->stream, sizeof(interface->stream), "%s", stream);
	if (writer->format == PACKET_FORMAT_PCAP) {
		put_pcap_header(writer, link_type);
		return 0;
	}
	if (writer->interface_count == 1)
		put_section_header(writer);
	put_interface(writer, interface);
	return 0;
}

static int select_interface(struct packet_writer *writer, uint16_t link_type,
			    const struct packet_origin *origin, struct error *error)
{
	const char *monitor = origin && origin->monitor ? origin->monitor : "";
	const char *stream = origin && origin->stream ? origin->stream : "";

	for (size_t tried = 0; tried < writer->interface_count; tried++) {
		const struct output_interface *interface =
			&writer->interfaces[writer->last_interface];

		if (interface->link_type == link_type &&
		    !strncmp(interface->monitor, monitor, sizeof(interface->monitor) - 1) &&
		    !strncmp(interface->stream, stream, sizeof(interface->stream) - 1))
			return 0;
		writer->last_interface = (writer->last_interface + 1) % writer->interface_count;
	}
	return add_interface(writer, link_type, monitor, stream, error);
}

static int add_to_pcapng(struct packet_writer *writer, const struct packet *packet,
			 const struct packet_origin *origin, struct error *error)
{
	int status = select_interface(writer, packet->link_type, origin, error);

	if (status)
		return status;

	uint32_t length = 32 + padded(packet->captured_length);
	uint32_t header[] = {
		PCAPNG_PACKET,		length,
		writer->last_interface, (uint64_t)packet->time >> 32,
		(uint32_t)packet->time, packet->captured_length,
		packet->wire_length,
	};

	put(writer, header, sizeof(header));
	put_padded(writer, packet->data, packet->captured_length);
	put_word(writer, length);
	return 0;
}

static int add_to_pcap(struct packet_writer *writer, const struct packet *packet,
		       struct error *error)
{
	int status = writer->interface_count
			     ? 0
			     : add_interface(writer, packet->link_type, "", "", error);

	if (status)
		return status;
	if (packet->link_type != writer->interfaces->link_type)
		return error_set(
			error, -EPROTOTYPE,
			"%s: the packets have link types %u and %u, and a pcap file holds only one; write pcapng instead",
			writer->name, writer->interfaces->link_type, packet->link_type);

	/* The format's clock ends in 2106. */
	int64_t seconds = packet->time / NANOSECONDS;
	uint32_t header[] = { seconds < UINT32_MAX ? seconds : UINT32_MAX,
			      packet->time % NANOSECONDS, packet->captured_length,
			      packet->wire_length };

	put(writer, header, sizeof(header));
	put(writer, packet->data, packet->captured_length);
	return 0;
}

static int check_file(const struct packet_writer *writer, struct error *error)
{
	if (!ferror_unlocked(writer->file))
		return 0;

	int cause = errno ? errno : EIO;

	return error_set(error, -cause, "%s: cannot write: %s", writer->name, strerror(cause));
}

int packet_writer_add(struct packet_writer *writer, const struct packet *packet,
		      const struct packet_origin *origin, struct error *error)
{
	int status = 0;

	switch (writer->format) {
	case PACKET_FORMAT_TEXT:
		packet_render_text(writer->file, packet, origin);
		put(writer, "\n", 1);
		break;
	case PACKET_FORMAT_JSON:
		packet_render_json(writer->file, packet, origin);
		put(writer, "\n", 1);
		break;
	case PACKET_FORMAT_PCAP:
		status = add_to_pcap(writer, packet, error);
		break;
	case PACKET_FORMAT_PCAPNG:
		status = add_to_pcapng(writer, packet, origin, error);
		break;
	}
	return status ? status : check_file(writer, error);
}

int packet_writer_finish(struct packet_writer *writer, struct error *error)
{
	bool capture_file =
		writer->format == PACKET_FORMAT_PCAP || writer->format == PACKET_FORMAT_PCAPNG;

	/* libpcap refuses a pcapng file with no interface. */
	if (capture_file && !writer->interface_count) {
		int status = add_interface(writer, LINK_ETHERNET, "", "", error);

		if (status)
			return status;
	}
	fflush(writer->file);
	return check_file(writer, error);
}

void packet_writer_destroy(struct packet_writer *writer)
{
	if (!writer)
		return;
	free(writer->interfaces);
	free(writer->name);
	free(writer);
}
