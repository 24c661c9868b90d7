/*
 * Frames on the control socket. The client sends one FRAME_JSON: {"version", and one of "search",
 * "ask", "change" and "store"}. The server ends with FRAME_JSON, the answer or report, or with
 * FRAME_ERROR. A search first gets FRAME_STARTED, and then packets, each from the stream last
 * named. A client that has enough sends FRAME_FINISH, and soon gets the report as far as it goes.
 *
 * A store gets an empty FRAME_JSON. Its client then sends packets, gaps and FRAME_TICK,
 * which gets the same, and last FRAME_FINISH, which gets the outcome.
 */
#pragma once

#include "capture/index/array.h"
#include "capture/query/archive.h"

#define CONTROL_VERSION 1
#define MAX_REQUEST_SIZE (40U << 20) /* for a list, whose line ends take two bytes in JSON */
#define MAX_ANSWER_SIZE (256U << 20)

enum control_frame_type {
	FRAME_JSON = 1,
	FRAME_ERROR = 2,   /* errno in 4 bytes, then the message */
	FRAME_STARTED = 3, /* one byte: whether link types are mixed */
	FRAME_STREAM = 4,  /* a name */
	FRAME_PACKET = 5,  /* struct packet_frame, then the bytes */
	FRAME_GAP = 6,	   /* struct archive_gap */
	FRAME_TICK = 7,
	FRAME_FINISH = 8,
};

/* Both ends are on one machine, so integers are in its own order. */
struct frame_header {
	uint32_t type;
	uint32_t length;
};

struct packet_frame {
	int64_t time;
	uint32_t wire_length;
	uint32_t link_type;
};

struct control_frame {
	uint32_t type;
	uint32_t length;
	const uint8_t *bytes; /* valid until the next is received */
};

struct control_channel {
	int fd;
	struct archive_cancel cancel; /* polled while waiting to receive */
	struct array in;
	size_t taken;
	struct array out;
};

/* Queues a frame made of two parts, and sends once enough is queued. */
int channel_put(struct control_channel *channel, enum control_frame_type type, const void *first,
		size_t first_length, const void *second, size_t second_length);
/* Takes over the JSON, which may be NULL for -ENOMEM, and sends all that is queued. */
int channel_send_json(struct control_channel *channel, json_t *json);
int channel_flush(struct control_channel *channel);

int channel_put_packet(struct control_channel *channel, const struct packet *packet);
/* Returns false if the FRAME_PACKET is malformed. The packet points into it. */
bool packet_of_frame(const struct control_frame *frame, struct packet *packet);

/* -ECONNRESET if the peer has left, -EMSGSIZE above `limit`, -ECANCELED. */
int channel_receive(struct control_channel *channel, size_t limit, struct control_frame *frame);
/* Leaves the descriptor open. */
void channel_free(struct control_channel *channel);

/* Decoded strings point into the JSON. */
json_t *stream_change_encode(const struct archive_stream_change *change);
int stream_change_decode(json_t *json, struct archive_stream_change *change, struct error *error);
