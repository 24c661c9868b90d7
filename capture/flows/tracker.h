/*
 * Sorts packets into flows, in bounded memory. A flow is the packets whose innermost layer has one
 * tuple, until they pause for long or TCP opens a new connection. An IP fragment counts for the
 * flow of its datagram's first fragment, whichever comes first.
 */
#pragma once

#include "capture/names/finder.h"

enum flow_state {
	STATE_NONE, /* not TCP */
	STATE_SYN_SENT,
	STATE_SYN_RECEIVED,
	STATE_ESTABLISHED,
	STATE_CLOSING,
	STATE_CLOSED,
	STATE_REFUSED,
	STATE_RESET,
};

/* Arrays of two go by the tuple's ends. */
struct tracked_flow {
	struct flow_tuple tuple;
	int64_t first, last;
	uint64_t packets[2];
	uint64_t bytes[2];  /* on the wire */
	const char *stream; /* of its first packet */
	char *names;	    /* each followed by a zero byte; NULL if there are none */
	uint32_t names_size;
	uint32_t initial_sequence; /* the client's, if has_syn */
	uint8_t client;		   /* the end that opened it, as far as can be told */
	uint8_t tcp_flags[2];	   /* all that each end has sent */
	bool has_syn;
	bool past_handshake;
	bool has_more_names; /* than are kept */
	bool marked;
};

struct flow_observer {
	/* Called once for each flow, in no order. It may take `names`, and leave NULL there. */
	int (*ended)(void *context, struct tracked_flow *flow);
	/* May be NULL. Called for every sighting of a name, also of one that is not kept. */
	int (*named)(void *context, const struct tracked_flow *flow, const char *name,
		     size_t length);
	void *context;
};

struct flow_tracker;

/* With more than `limit` flows open, the least active are ended early. NULL if out of memory. */
struct flow_tracker *flow_tracker_create(const struct flow_observer *observer, uint32_t limit);
void flow_tracker_destroy(struct flow_tracker *tracker);

/* `mark` marks the packet's flow. These return -ENOMEM, or what the observer did. */
int flow_tracker_add(struct flow_tracker *tracker, const struct packet *packet,
		     const struct packet_fields *fields, const char *stream, bool mark);
int flow_tracker_finish(struct flow_tracker *tracker);

/* How many flows were ended early, and so may have been seen as several. */
uint64_t flow_tracker_evictions(const struct flow_tracker *tracker);

enum flow_state flow_state_of(const struct tracked_flow *flow);
/* As answers spell it; NULL for STATE_NONE. */
const char *flow_state_name(enum flow_state state);
