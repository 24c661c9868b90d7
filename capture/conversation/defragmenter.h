/*
 * Puts IP fragments together, in any order and at any depth of tunnelling, in bounded memory.
 *
 * Where fragments overlap, the first to arrive wins. A datagram that stays incomplete is given as
 * a packet whose capture ends at its first hole, unless its first fragment is missing.
 */
#pragma once

#include "capture/packet/decode.h"
#include "common/clock.h"

#define DEFRAGMENTER_WAIT_NS ((int64_t)(30 * NS_PER_SECOND))
#define DEFRAGMENTER_DATAGRAMS 256 /* that wait at once, in 65 KiB each */

/* A datagram that was put together is a raw IP packet, with the time of its first fragment. */
typedef int datagram_taker(void *context, const struct packet *packet,
			   const struct packet_fields *fields);

struct defragmenter;

/* NULL if out of memory. */
struct defragmenter *defragmenter_create(datagram_taker *take, void *context);
void defragmenter_destroy(struct defragmenter *defragmenter);

/* A packet that is no fragment passes at once. These return -ENOMEM, or what `take` did. */
int defragmenter_add(struct defragmenter *defragmenter, const struct packet *packet);
int defragmenter_finish(struct defragmenter *defragmenter);

/* Where the layer's datagram ended in the packet as it was sent. */
uint32_t datagram_end(const struct packet *packet, const struct packet_layer *layer);
