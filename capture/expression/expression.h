/*
 * The query language: a parser, a public tree for the planner to walk, and the exact matcher.
 *
 * Each leaf is true if ANY layer of the packet satisfies it, and leaves choose their layers
 * independently: "host A and port P" matches a tunnel with A outside and P inside. A composite
 * index key must allow for that in packets of more than one layer. Below an INNER or OUTER, all
 * leaves see only that one layer.
 *
 * A test that follows flows, such as "name", holds for whole flows. It matches nothing until a
 * query has found them and given them to it. Otherwise a tree does not change once built.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>

#include "capture/packet/tuple.h"
#include "common/clock.h"

#define EXPRESSION_MAX_LENGTH 65536 /* bytes of text */
#define EXPRESSION_MAX_DEPTH 100    /* of any tree, so walkers may recurse */

/* How far outside a query's times all flows are followed. The first is TCP's longest pause. */
#define EXPRESSION_LOOK_BACK ((int64_t)(3600 * NS_PER_SECOND))
#define EXPRESSION_LOOK_AHEAD ((int64_t)(60 * NS_PER_SECOND))
/* How far an event's time may be from a packet of its flow. */
#define EXPRESSION_EVENT_SLACK ((int64_t)(300 * NS_PER_SECOND))

enum expression_kind {
	EXPRESSION_ALL,	     /* the empty expression */
	EXPRESSION_AND,	     /* two or more children */
	EXPRESSION_OR,	     /* two or more children */
	EXPRESSION_NOT,	     /* one child */
	EXPRESSION_INNER,    /* one child */
	EXPRESSION_OUTER,    /* one child */
	EXPRESSION_NET,	     /* net; a host is a net with prefix_length 128 */
	EXPRESSION_PORT,     /* port */
	EXPRESSION_PROTOCOL, /* protocol */
	EXPRESSION_FEATURE,  /* feature: ip, ip6, arp, vlan [ID], mpls [LABEL], vxlan [VNI]... */
	EXPRESSION_LENGTH,   /* range, of wire_length */
	EXPRESSION_TIME,     /* range, of time: before and after */
	EXPRESSION_NAME,     /* name */
	EXPRESSION_COMMUNITY_ID, /* community */
	EXPRESSION_LISTED,	 /* list */
	/* No index helps with the rest. A planner takes a kind it does not know as "maybe". */
	EXPRESSION_FRAGMENT,
	EXPRESSION_MULTICAST,
	EXPRESSION_ETHER_HOST,
	EXPRESSION_ETHER_TYPE,
	EXPRESSION_RELATION, /* tcp[tcpflags] & tcp-syn != 0, and other arithmetic */
	EXPRESSION_BPF,
};

/* "src and dst" becomes an AND of two leaves. */
enum expression_direction {
	DIRECTION_SOURCE = 1,
	DIRECTION_DESTINATION = 2,
	DIRECTION_EITHER = 3,
};

struct expression_relation;
struct expression_bpf;
struct flow_set;
struct indicator_list;

struct expression {
	enum expression_kind kind;
	enum expression_direction direction; /* NET, PORT and ETHER_HOST */
	enum layer_family family; /* NET, PORT, PROTOCOL and MULTICAST: only such layers count */
	unsigned depth;		  /* 1 for a leaf */
	size_t child_count;
	struct expression **children;
	struct flow_set *flows; /* of a test that follows flows, once they are known */
	union {
		struct {
			struct address address; /* no bits outside the mask */
			struct address mask;
			/* The mask's leading ones, of 128: IPv4's /24 is 120. It may have more. */
			unsigned prefix_length;
		} net;
		struct {
			uint16_t low, high; /* inclusive; needs LAYER_HAS_PORTS */
			uint8_t protocol;   /* 0 for any */
		} port;
		/* A layer's protocol, or one of its extensions if layer_extension_of() is not 0. */
		uint8_t protocol;
		struct {
			enum packet_feature feature;
			bool has_value; /* then one of the packet's tags must have it */
			uint32_t value;
		} feature;
		struct {
			int64_t low, high; /* inclusive; empty if low > high */
		} range;
		char *name; /* as capture/names/parse.h has it, or "*." and a suffix */
		struct {
			struct community_id id;
			bool has_time; /* then only the flow that is nearest to it counts */
			int64_t time;
		} community;
		struct indicator_list *list; /* NULL if only the text is known */
		uint8_t ether_host[6];
		uint16_t ether_type;
		struct expression_relation *relation;
		struct expression_bpf *bpf;
	};
};

struct expression_error {
	size_t offset, length; /* the bytes of the text that are at fault */
	char message[256];
};

struct error;
struct time_reading;

/* now, in nanoseconds, is what "15m ago" counts back from. Returns 0, -EINVAL or -ENOMEM. */
int expression_parse(const char *text, int64_t now, struct expression **expression,
		     struct expression_error *fault);

/* The same for text that someone typed. The reading gets a remark on what may be misunderstood. */
int expression_read(const char *text, struct time_reading *reading, struct expression **expression,
		    struct expression_error *fault);

/* Puts the message, the text around the fault and a line of carets in error. Returns -EINVAL. */
int expression_error_explain(const struct expression_error *fault, const char *text,
			     struct error *error);

/*
 * Narrows *expression to the packets that a libpcap filter also accepts. The filter is compiled
 * for each link type as it is met, which looks up its names. On failure *expression is unchanged.
 */
int expression_add_bpf(struct expression **expression, const char *filter, struct error *error);
/* Whether libpcap would take the filter if its names were known. None is looked up. */
bool expression_may_be_bpf(const char *filter);

/* Widens *expression, which starts as NULL, to the packets between two hosts. 0 or -ENOMEM. */
int expression_add_pair(struct expression **expression, const struct address *one,
			const struct address *other);

/*
 * After matching: true, with a warning, if the libpcap filter had no meaning for a link type that
 * was met ("ether host" on raw IP), so that its packets were left out, or had a name looked up.
 */
bool expression_bpf_warning(const struct expression *expression, struct error *warning);

/*
 * Gives the list (list.h) to each "listed" in *expression, or narrows it to listed packets if there
 * is none. `text` may be NULL, and then "listed" is an error.
 */
int expression_add_list(struct expression **expression, const char *text, struct error *error);
/* The first "listed", or NULL. */
const struct expression *expression_find_list(const struct expression *expression);

/* Whether it has a test that needs to be given its flows. */
bool expression_follows_flows(const struct expression *expression);
/* Whether one of those tests is for names, which a flow may have shown at any earlier time. */
bool expression_seeks_names(const struct expression *expression);
/* Widens inclusive bounds to the times in which those flows are followed. */
void expression_widen_times(const struct expression *expression, int64_t *first, int64_t *last);
/* The leaf takes them over. */
void expression_set_flows(struct expression *leaf, struct flow_set *flows);
bool expression_has_name(const struct expression *leaf, const char *name);
bool expression_has_tuple(const struct expression *leaf, const struct flow_tuple *tuple);

/* What follows the "*." of a name test, or NULL. */
static inline const char *name_suffix_of(const char *name)
{
	return name[0] == '*' && name[1] == '.' ? name + 2 : NULL;
}

/*
 * A tree that matches all the packets of any flow in which this one matches a packet, and perhaps
 * more. It borrows from this one. NULL if out of memory.
 */
struct expression *expression_widen(const struct expression *expression);
void expression_free_widened(struct expression *wide);

bool expression_matches(const struct expression *expression, const struct packet *packet,
			const struct packet_fields *fields);

static inline bool expression_confines(const struct expression *expression)
{
	return expression->kind == EXPRESSION_INNER || expression->kind == EXPRESSION_OUTER;
}

/* Whether it has a "not" that a tunnel's own header can fail, and neither "inner" nor "outer". */
bool expression_may_mean_inner(const struct expression *expression);
/* Whether the packet is tunnelled, and would match with "inner" before the expression. */
bool expression_matches_inside(const struct expression *expression, const struct packet *packet,
			       const struct packet_fields *fields);

/* Whether the libpcap filter in it, if it has one, accepts the packet. */
bool expression_bpf_accepts(const struct expression *expression, const struct packet *packet);

/* Narrows [*first, *last], both inclusive, to the times at which the expression can match. */
void expression_narrow_times(const struct expression *expression, int64_t *first, int64_t *last);
/*
 * The same, but an event stands for the minutes around it, and for its flow once it is given that.
 * Until then, this is not all that has to be read.
 */
void expression_narrow_to_events(const struct expression *expression, int64_t *first,
				 int64_t *last);

/*
 * Text that parses to the same meaning, with absolute times, for plans and for other monitors.
 * A libpcap filter is shown, but cannot be parsed back. The caller frees; NULL if out of memory.
 */
char *expression_format(const struct expression *expression);

void expression_free(struct expression *expression);
