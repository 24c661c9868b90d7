/*
 * StreamFS: append-only streams of records on a volume that recycles its oldest data.
 *
 * A stream has up to four lanes. Lane 0 holds its data. The others hold records about that data,
 * such as indexes, each lane in blocks of its own with its own I/O class. Data expires oldest
 * first, and a record in another lane stays as long as any data appended before it.
 *
 * A commit is one cut through all streams: after a crash the volume holds exactly the records
 * appended before the last completed commit. Every byte returned has been verified.
 *
 * Functions return 0 or -errno. Reads tell apart -ESTALE (expired, or never a valid handle) and
 * -EBADMSG (damaged); anything else is the device's error.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "common/error.h"

#define STREAMFS_MAX_DEVICES 16
#define STREAMFS_MAX_STREAMS 256
#define STREAMFS_LANES 4
#define STREAMFS_NAME_SIZE 64 /* with the terminator */
#define STREAMFS_NOTE_SIZE 256
#define STREAMFS_HANDLE_SIZE 16
#define STREAMFS_MIN_BLOCK_SIZE (16U << 10)
#define STREAMFS_DEFAULT_BLOCK_SIZE (1U << 20)
#define STREAMFS_MAX_BLOCK_SIZE (8U << 20)
#define STREAMFS_DEFAULT_BUFFER_SIZE (64ULL << 20)
#define STREAMFS_DEFAULT_READ_SHARE 2
/* A record is verified in pieces of this size, counted from the start of its payload. */
#define STREAMFS_PIECE_SIZE 1024U

struct streamfs_writer;
struct streamfs_reader;
struct streamfs_cursor;
struct streamfs_backend;

/* The devices of a volume, in any order: iscsi:// URLs, block devices or files. */
struct streamfs_location {
	const char *paths[STREAMFS_MAX_DEVICES];
	unsigned int count;
	const struct streamfs_backend *backend; /* NULL chooses by path; see device.h */
};

/* Names one record for ever. All zeros names none. */
struct streamfs_handle {
	uint64_t place;
	uint64_t identity;
};

void streamfs_handle_encode(struct streamfs_handle handle, uint8_t bytes[STREAMFS_HANDLE_SIZE]);
struct streamfs_handle streamfs_handle_decode(const uint8_t bytes[STREAMFS_HANDLE_SIZE]);
uint32_t streamfs_handle_length(struct streamfs_handle handle); /* of the payload */
/* Orders two records of one lane by when they were appended, as strcmp does. */
int streamfs_handle_compare(struct streamfs_handle first, struct streamfs_handle second);

static inline bool streamfs_handle_is_set(struct streamfs_handle handle)
{
	return handle.place != 0;
}

struct streamfs_record {
	struct streamfs_handle handle;
	uint32_t length;
	uint32_t type;	  /* the caller's own */
	int64_t min_time; /* of the contents; records need not be in order of time */
	int64_t max_time;
};

struct streamfs_stream_settings {
	char name[STREAMFS_NAME_SIZE];
	uint64_t guarantee;		  /* its newest bytes, in all lanes, never overwritten */
	unsigned int lanes;		  /* 1 to STREAMFS_LANES; may grow later */
	uint8_t io_class[STREAMFS_LANES]; /* DSS_SEQUENTIAL and the others of dss.h */
	uint8_t note[STREAMFS_NOTE_SIZE]; /* the caller's own */
};

struct streamfs_stream {
	uint32_t id; /* never 0, and not reused when the stream is removed */
	struct streamfs_stream_settings settings;
	uint64_t held_bytes;	/* in whole blocks */
	uint64_t expired_bytes; /* likewise, since it was added */
	int64_t expired_time;	/* the latest time in overwritten data, or INT64_MIN */
	struct {
		uint64_t records; /* ever appended */
		uint64_t bytes;
		struct streamfs_handle last;
	} lanes[STREAMFS_LANES];
};

struct streamfs_info {
	uint8_t uuid[16];
	uint32_t version;
	uint32_t devices;
	uint32_t block_size;
	uint32_t max_record; /* the longest payload */
	uint64_t size;	     /* of all blocks */
	uint64_t unreserved; /* what guarantees may still take */
	uint64_t commit;     /* grows with every commit */
	int64_t commit_time; /* nanoseconds since the epoch */
	bool closed_cleanly; /* false while a writer runs, and after it crashed */
};

/* How much of `unreserved` a stream takes. */
uint64_t streamfs_reserved_bytes(const struct streamfs_info *info, uint64_t guarantee,
				 unsigned int lanes);

/* Formatting */

struct streamfs_format_options {
	uint64_t size;	     /* if not 0, create each file with this size */
	uint32_t block_size; /* a power of two; 0 is the default */
	bool force;	     /* overwrite devices that are not blank */
};

int streamfs_format(const struct streamfs_location *location,
		    const struct streamfs_format_options *options, struct error *error);

/*
 * Writing. A thread of the writer's own does all its I/O. Any thread may call these functions,
 * but only one at a time may fill a given lane.
 */

struct streamfs_writer_options {
	uint64_t buffer_size;	     /* for blocks not yet on the volume; 0 is 64 MiB */
	uint32_t commit_interval_ms; /* 0 is 1000 */
	/*
	 * For data that cannot wait: streamfs_reserve() never blocks, a lost device is retried for
	 * ever, and readers give way when the buffer fills.
	 */
	bool live;
	uint8_t read_share; /* of the devices' time that they keep then, in per cent; 0 is 2 */
};

struct streamfs_writer_status {
	bool online;
	bool congested;	      /* a live writer is close to refusing records */
	int failure;	      /* -errno once the writer has given up for good */
	struct error problem; /* why it is offline or has failed */
	uint64_t buffer_size;
	uint64_t buffered_bytes;
	uint64_t written_bytes;
	uint64_t commits;
	uint64_t outages;
	uint64_t appended_records;
	uint64_t committed_records; /* the first so many appended since opening are durable */
};

/* -EBUSY if the volume has a writer, on any host. */
int streamfs_writer_open(const struct streamfs_location *location,
			 const struct streamfs_writer_options *options,
			 struct streamfs_writer **writer, struct error *error);
/* Commits and frees; an error means records were lost. Close attached readers first. */
int streamfs_writer_close(struct streamfs_writer *writer, struct error *error);
void streamfs_writer_info(struct streamfs_writer *writer, struct streamfs_info *info);
void streamfs_writer_status(struct streamfs_writer *writer, struct streamfs_writer_status *status);

/* These do no I/O and are stored by the next commit. -ENOSPC if guarantees would not fit. */
int streamfs_stream_add(struct streamfs_writer *writer,
			const struct streamfs_stream_settings *settings, uint32_t *stream,
			struct error *error);
int streamfs_stream_change(struct streamfs_writer *writer, uint32_t stream,
			   const struct streamfs_stream_settings *settings, struct error *error);
/* Room reserved in the stream must not be touched afterwards. */
int streamfs_stream_remove(struct streamfs_writer *writer, uint32_t stream, struct error *error);
int streamfs_stream_find(struct streamfs_writer *writer, const char *name,
			 struct streamfs_stream *stream);

/*
 * Gives room for the lane's next record, in the buffer that goes to the device: `*room` is all
 * that is left of the block, at least `least` bytes, aligned to 16. It stays valid until the lane's
 * next reserve or append; commits go on meanwhile. -EMSGSIZE above max_record. -ENOBUFS if a live
 * writer's buffer is full.
 */
int streamfs_reserve(struct streamfs_writer *writer, uint32_t stream, unsigned int lane,
		     uint32_t least, void **payload, uint32_t *room);
/* Makes the first record->length (> 0) reserved bytes a record, and sets record->handle. */
int streamfs_append(struct streamfs_writer *writer, uint32_t stream, unsigned int lane,
		    struct streamfs_record *record);
/* Reserves, copies and appends. */
int streamfs_write(struct streamfs_writer *writer, uint32_t stream, unsigned int lane,
		   struct streamfs_record *record, const void *payload);

/* Starts a commit now, without waiting for it. */
void streamfs_commit(struct streamfs_writer *writer);
/* Waits until all that was appended is durable. A negative timeout is none; else -ETIMEDOUT. */
int streamfs_sync(struct streamfs_writer *writer, int timeout_ms, struct error *error);

/*
 * Reading. A reader belongs to one thread at a time and has its own connections. It sees the
 * volume as it was when opened or last refreshed, less what has been overwritten since.
 */

/* Sees what is committed. Takes no lock, so it works beside a writer on any host. */
int streamfs_reader_open(const struct streamfs_location *location, struct streamfs_reader **reader,
			 struct error *error);
/* Sees everything appended, buffered or not. Connects only when it needs the device. */
int streamfs_reader_attach(struct streamfs_writer *writer, struct streamfs_reader **reader,
			   struct error *error);
int streamfs_reader_refresh(struct streamfs_reader *reader, struct error *error);
void streamfs_reader_close(struct streamfs_reader *reader);
void streamfs_reader_info(const struct streamfs_reader *reader, struct streamfs_info *info);
/* The streams are numbered from 0; -ENOENT past the last. */
int streamfs_reader_stream(const struct streamfs_reader *reader, unsigned int index,
			   struct streamfs_stream *stream);

struct streamfs_traffic {
	uint64_t bytes; /* from the devices, roots and maps included */
	uint64_t requests;
	uint64_t buffered_bytes; /* from the writer's memory */
};

struct streamfs_traffic streamfs_reader_traffic(const struct streamfs_reader *reader);

/* Whether the record was gone when the reader was opened or last refreshed. No I/O. */
bool streamfs_expired(const struct streamfs_reader *reader, struct streamfs_handle handle);

/* Costs the pieces it touches and a sector of checksums. -ERANGE beyond the payload. */
int streamfs_read(struct streamfs_reader *reader, struct streamfs_handle handle, uint32_t offset,
		  uint32_t length, void *buffer, struct error *error);

struct streamfs_part {
	struct streamfs_handle handle;
	uint32_t offset;
	uint32_t length;
	void *buffer;
	int result;
};

/* Many reads at once, with neighbours merged. Sets each result and returns the first failure. */
int streamfs_read_parts(struct streamfs_reader *reader, struct streamfs_part *parts, size_t count,
			struct error *error);

struct streamfs_selection {
	uint32_t stream;
	unsigned int lane;
	int64_t from; /* records that overlap from..to, inclusive; INT64_MIN..INT64_MAX for all */
	int64_t to;
	struct streamfs_handle after; /* if set, only records appended after this one of the lane */
	bool payloads;		      /* read whole blocks ahead; otherwise a sector per record */
};

/* Walks a lane in the order of appending, in bounded memory. A reader may have many cursors. */
int streamfs_cursor_open(struct streamfs_reader *reader, const struct streamfs_selection *selection,
			 struct streamfs_cursor **cursor, struct error *error);
/*
 * Returns 1 with a record, or 0 at the end. `*payload`, if selected, is valid until the next call.
 * After -ESTALE or -EBADMSG the record's times bound what is missing, and the walk can go on.
 */
int streamfs_cursor_next(struct streamfs_cursor *cursor, struct streamfs_record *record,
			 const void **payload, struct error *error);
void streamfs_cursor_close(struct streamfs_cursor *cursor);

struct streamfs_usage {
	uint64_t blocks;
	uint64_t bytes; /* with headers and checksums */
	uint64_t records;
	int64_t min_time; /* above max_time if the lane is empty */
	int64_t max_time;
};

/* What each lane holds now. Reads the block maps. */
int streamfs_usage(struct streamfs_reader *reader, uint32_t stream,
		   struct streamfs_usage usage[STREAMFS_LANES], struct error *error);

/* Checking */

struct streamfs_finding {
	const char *text;   /* a whole sentence for the user */
	bool lost;	    /* records are lost; otherwise redundant metadata is damaged */
	const char *stream; /* this and the rest only if lost */
	unsigned int lane;
	int64_t min_time;
	int64_t max_time;
};

struct streamfs_check_options {
	bool repair; /* rewrite damaged labels, roots and maps; needs the volume to have no writer
		      */
	void (*found)(void *context, const struct streamfs_finding *finding);
	void (*progress)(void *context, uint64_t done_bytes, uint64_t total_bytes);
	void *context;
};

struct streamfs_check_result {
	uint64_t records; /* verified */
	uint64_t bytes;
	uint64_t damaged_metadata;
	uint64_t repaired_metadata;
	uint64_t lost_ranges;
};

/* Verifies every structure and record. Returns 0 if the check ran, whatever it found. */
int streamfs_check(const struct streamfs_location *location,
		   const struct streamfs_check_options *options,
		   struct streamfs_check_result *result, struct error *error);
