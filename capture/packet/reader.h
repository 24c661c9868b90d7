/*
 * Reads pcap and pcapng from a file or pipe: plain, gzip or zstd, in either byte order, with any
 * number of sections, link types and time resolutions. Packets come in batches that point into
 * the reader's buffer, and memory is bounded whatever the file claims.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>

#include "capture/packet/packet.h"

struct error;
struct packet_reader;

/* "-" is standard input. Fails with -EBADMSG if the input is not a capture file. */
int packet_reader_open(const char *path, struct packet_reader **reader, struct error *error);

/* The same for a descriptor, which stays the caller's. Messages call it name. */
int packet_reader_open_fd(int fd, const char *name, struct packet_reader **reader,
			  struct error *error);

/*
 * Returns how many packets it put in the array, 0 at the end, or -errno. They are valid until the
 * next call. It waits for input only when it has no packet to return.
 *
 * Every whole packet before a fault is returned first. Then comes -ENODATA for a file that is cut
 * off or -EBADMSG for one that is damaged, with a message that says where. After -EINTR the call
 * may be repeated.
 */
int packet_reader_next(struct packet_reader *reader, struct packet *packets, size_t capacity,
		       struct error *error);

struct packet_reader_progress {
	uint64_t packets;
	uint64_t bytes_read;	/* as stored, before decompression */
	uint64_t bytes_total;	/* 0 for a pipe */
	uint64_t times_clamped; /* packets dated before 1970 or after PACKET_MAX_TIME */
	bool skipped_secrets;	/* keys for TLS, WireGuard and the like, which pcapng can carry */
};

struct packet_reader_progress packet_reader_progress(const struct packet_reader *reader);

void packet_reader_close(struct packet_reader *reader);
