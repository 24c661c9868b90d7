/* Writes a series of packets as a capture file, or as a line of text or JSON each. */
#pragma once

#include <stdio.h>

#include "capture/packet/packet.h"

enum packet_format {
	PACKET_FORMAT_TEXT,
	PACKET_FORMAT_JSON,   /* one object a line */
	PACKET_FORMAT_PCAP,   /* nanoseconds; one link type, and no origins */
	PACKET_FORMAT_PCAPNG, /* nanoseconds; an interface for each origin and link type */
};

/* Where a packet was captured. Either name may be NULL. */
struct packet_origin {
	const char *monitor;
	const char *stream;
};

struct error;
struct packet_writer;

/* Reads "text", "json", "pcap" or "pcapng"; -EINVAL otherwise. */
int packet_format_parse(const char *name, enum packet_format *format);

/* The file stays the caller's. Messages call it name. Returns NULL when out of memory. */
struct packet_writer *packet_writer_create(FILE *file, const char *name, enum packet_format format);

/*
 * origin may be NULL. Fails with -EPROTOTYPE, writing nothing, if pcap is given a second link
 * type, and otherwise with the file's error, such as -EPIPE or -ENOSPC.
 */
int packet_writer_add(struct packet_writer *writer, const struct packet *packet,
		      const struct packet_origin *origin, struct error *error);

/* Flushes the file. A capture file with no packets gets its header here. */
int packet_writer_finish(struct packet_writer *writer, struct error *error);

void packet_writer_destroy(struct packet_writer *writer);
