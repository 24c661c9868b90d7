/*
 * Asking an archive: one interface for a volume, a recording writer, a daemon's control socket,
 * or anything else that fills in struct archive_operations.
 *
 * Many threads may use one archive at once; a cursor belongs to one thread at a time. Everything
 * but packets comes back as JSON, in the shapes that doc/hyperion.md lists. The caller owns it.
 * No answer is silently short: each has a report, which names the gaps in it.
 */
#pragma once

#include <errno.h>
#include <jansson.h>

#include "capture/expression/expression.h"
#include "capture/flows/page.h"
#include "capture/packet/writer.h"
#include "capture/streamfs/streamfs.h"

struct archive;
struct archive_cursor;
struct archive_store;
struct archive_stream_change;
struct archive_writer;

/* Polled between reads. When it returns true the call ends with -ECANCELED. */
struct archive_cancel {
	bool (*requested)(void *context);
	void *context;
};

#define ARCHIVE_MAX_OPEN_FLOWS (1U << 22)

/* Which packets. Start from archive_query_init(). The strings are borrowed during the call. */
struct archive_query {
	const char *expression; /* NULL or empty for all */
	const char *bpf;	/* NULL for none */
	const char *streams;	/* names with commas between; NULL for all but cases */
	int64_t from;		/* nanoseconds; from <= time < to */
	int64_t to;
	int64_t now;	     /* what "15m ago" in the expression counts back from */
	bool no_index;	     /* scan every packet */
	bool with_cases;     /* among all streams, though they hold copies; for local archives */
	const char *list;    /* the text of a list of indicators; NULL for none */
	uint32_t open_flows; /* the most that are followed at once; 0 for the default */
	struct archive_cancel cancel;
};

void archive_query_init(struct archive_query *query);

/* Parses expression, list and bpf into one tree. -EINVAL, saying where, if they are bad. */
int archive_query_parse(const struct archive_query *query, struct expression **expression,
			struct error *error);

enum archive_question_kind {
	ASK_COUNT,    /* {"packets", "bytes", "report"} */
	ASK_TOP,      /* {"by", "exact", "error_bound", "hosts", "ports", "flows", "report"} */
	ASK_TIMELINE, /* {"from", "step_seconds", "series": [{"name", "packets": [], "bytes": []}]}
		       */
	ASK_STATUS,   /* {"volume", "streams", "recorder"}; needs no query */
	ASK_FLOWS,    /* {"by", "total", "flows", "next", "report"} */
};

enum top_method {
	TOP_AUTOMATIC, /* reads the packets if they are few, and otherwise the summaries */
	TOP_EXACT,
	TOP_SUMMARIES,
};

enum timeline_split {
	SPLIT_NONE,
	SPLIT_STREAM,
	SPLIT_PROTOCOL,
	SPLIT_SERVICE
};

/* The words for the two enums above, in their order and ending with NULL. */
extern const char *const top_methods[];
extern const char *const timeline_splits[];

#define FLOWS_DEFAULT_PAGE 100U
#define FLOWS_MAX_PAGE 32768U

struct flow_listing {
	enum flow_order order;
	const char *after; /* the "next" of the answer before; NULL for the first page */
	/*
	 * If set, a local archive may pass the rows to this in place of the answer, until it
	 * returns false, and then gives longer pages.
	 */
	bool (*take)(void *context, json_t *flow);
	void *context;
};

/* Zero is the default for every field after the query. */
struct archive_question {
	enum archive_question_kind kind;
	struct archive_query query;
	unsigned int limit; /* top: rows in each ranking; flows: rows at most */
	bool by_packets;    /* top: rather than by bytes */
	enum top_method method;
	int64_t step;	      /* timeline: nanoseconds a bucket; 0 chooses a round one */
	unsigned int buckets; /* timeline: about how many, when step is 0 */
	enum timeline_split split;
	struct flow_listing flows;
};

/* For sending to another process. Decoded strings point into the JSON. */
json_t *archive_question_encode(const struct archive_question *question);
int archive_question_decode(const json_t *json, struct archive_question *question,
			    struct error *error);

#define UUID_TEXT_SIZE 37

/* RFC 3339, or null for a time that no packet can have. */
json_t *json_of_time(int64_t time);
/* Of any bytes: if they are not UTF-8, as in a message cut short, those beyond ASCII become '?'. */
json_t *json_of_text(const char *text);
/* The same, but null if it is empty. */
json_t *json_of_message(const char *message);
char *archive_uuid_format(const uint8_t uuid[16], char text[UUID_TEXT_SIZE]);

/* Where packets that can wait are to be stored. */
struct archive_store_request {
	const char *stream; /* made if need be */
	bool is_case;
	uint64_t case_bytes; /* about how much the case will grow */
	struct archive_cancel cancel;
};

/* Packets (0 if their number is unknown) that were left out from `first` to `last`, inclusive. */
struct archive_gap {
	int64_t first;
	int64_t last;
	uint64_t packets;
	uint64_t cause; /* enum archive_gap_cause */
};

struct archive_operations {
	int (*search)(struct archive *archive, const struct archive_query *query,
		      struct archive_cursor **cursor, struct error *error);
	int (*ask)(struct archive *archive, const struct archive_question *question,
		   json_t **answer, struct error *error);
	int (*change_stream)(struct archive *archive, const struct archive_stream_change *change,
			     struct error *error);
	void (*close)(struct archive *archive);
	/* NULL if it takes no packets. */
	int (*store)(struct archive *archive, const struct archive_store_request *request,
		     struct archive_store **store, struct error *error);
};

struct archive {
	const struct archive_operations *operations;
};

struct archive_cursor_operations {
	int (*next)(struct archive_cursor *cursor, struct packet *packet,
		    struct packet_origin *origin, struct error *error);
	json_t *(*report)(struct archive_cursor *cursor);
	void (*close)(struct archive_cursor *cursor);
};

struct archive_cursor {
	const struct archive_cursor_operations *operations;
	bool mixed_links; /* the streams hold several link types, which pcap cannot */
};

/* A store belongs to one thread at a time. After a failure, only finish() may be called. */
struct archive_store_operations {
	/* Waits while a recorder needs its buffers. Packets too large to store become gaps. */
	int (*add)(struct archive_store *store, const struct packet *packets, size_t count,
		   struct error *error);
	int (*add_gap)(struct archive_store *store, const struct archive_gap *gap,
		       struct error *error);
	/* Call ten times a second or so. When it returns, queries find all that was added. */
	int (*tick)(struct archive_store *store, struct error *error);
	/*
	 * Makes the packets durable and frees the store. Unless that fails, it gives
	 * {"packets", "bytes", "too_large", "overwritten": [{"stream", "to"}]}.
	 */
	int (*finish)(struct archive_store *store, json_t **outcome, struct error *error);
};

struct archive_store {
	const struct archive_store_operations *operations;
};

/* Reads what is committed on a volume. The location's strings must outlive the archive. */
int archive_open(const struct streamfs_location *location, struct archive **archive,
		 struct error *error);

/* What a recorder adds to the status, as its "recorder" member. Called from any thread. */
struct archive_recorder {
	json_t *(*status)(void *context);
	void *context;
};

/* Sees every packet the writer has been given. recorder may be NULL. */
int archive_attach(struct archive_writer *writer, const struct archive_recorder *recorder,
		   struct archive **archive, struct error *error);

/* Starts a search of the archive as it is now. -EINVAL for a bad query, -ENOENT a bad stream. */
static inline int archive_search(struct archive *archive, const struct archive_query *query,
				 struct archive_cursor **cursor, struct error *error)
{
	return archive->operations->search(archive, query, cursor, error);
}

/*
 * Returns 1 with a packet and its origin, valid until the next call, or 0 at the end. Each stream
 * comes in the order it was recorded, and streams are merged by time. Little is read ahead.
 */
static inline int archive_cursor_next(struct archive_cursor *cursor, struct packet *packet,
				      struct packet_origin *origin, struct error *error)
{
	return cursor->operations->next(cursor, packet, origin, error);
}

/*
 * Ask for no packets after this. It is whole once the cursor has returned 0:
 * {"complete": false if stored packets could not be read,
 *  "gaps": [{"stream", "cause", "from", "to", "packets"}], "warnings": [text],
 *  "plan": [text], "bytes_read", "archive_bytes", and other counters}
 */
static inline json_t *archive_cursor_report(struct archive_cursor *cursor)
{
	return cursor->operations->report(cursor);
}

/* At any point. */
static inline void archive_cursor_close(struct archive_cursor *cursor)
{
	cursor->operations->close(cursor);
}

static inline int archive_ask(struct archive *archive, const struct archive_question *question,
			      json_t **answer, struct error *error)
{
	return archive->operations->ask(archive, question, answer, error);
}

/* Returns once the change is durable. See capture/writer/writer.h. */
static inline int archive_change_stream(struct archive *archive,
					const struct archive_stream_change *change,
					struct error *error)
{
	return archive->operations->change_stream(archive, change, error);
}

/* For an archive from archive_attach(), or a recorder's. */
static inline int archive_store_open(struct archive *archive,
				     const struct archive_store_request *request,
				     struct archive_store **store, struct error *error)
{
	if (!archive->operations->store)
		return error_set(error, -ENOTSUP, "packets are stored on one monitor at a time");
	return archive->operations->store(archive, request, store, error);
}

/* Close its cursors and stores first. */
static inline void archive_close(struct archive *archive)
{
	archive->operations->close(archive);
}
