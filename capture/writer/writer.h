/*
 * The archive's writer: stores packets in the streams of a StreamFS volume and indexes them.
 *
 * Packets are gathered into chunks, and each chunk is one StreamFS record. A thread of the
 * writer's own indexes chunks after they are stored, so the index can lag or be lost without a
 * packet being missed: queries scan what it does not cover, and the next writer catches up.
 *
 * A feed belongs to one thread at a time. Any thread may call the other functions.
 */
#pragma once

#include "capture/packet/packet.h"
#include "capture/streamfs/streamfs.h"

struct archive_writer;
struct archive_feed;

/* With a chunk's 200 ms and a tick's 100 ms, this leaves a commit 200 ms of a second to finish. */
#define ARCHIVE_COMMIT_INTERVAL_MS 500

/* An options->commit_interval_ms of 0 is the one above. */
int archive_writer_open(const struct streamfs_location *location,
			const struct streamfs_writer_options *options,
			struct archive_writer **opened, struct error *error);

/* Close every feed and archive first. An error means that packets were lost. */
int archive_writer_close(struct archive_writer *writer, struct error *error);

/* For status and commits. Change streams only through the functions below. */
struct streamfs_writer *archive_writer_volume(struct archive_writer *writer);

struct archive_stream_change {
	enum {
		STREAM_ADD,
		STREAM_SET,
		STREAM_ADD_OR_SET,
		STREAM_REMOVE,
		STREAM_REINDEX,
		STREAM_RELEASE /* removes a case */
	} action;
	const char *name;
	bool has_guarantee;
	uint64_t guarantee;
	const char *keys; /* "auto", or such as "host,port,host+port"; NULL changes nothing */
};

/* Names have letters, digits and "-_.:@+~". */
int archive_check_stream_name(const char *name, struct error *error);

/*
 * Several threads record one stream in parts, which are streams themselves: eth0, eth0~1 and so on.
 * Only the first tells of the time before and after a recording, as the others come and go.
 */
#define ARCHIVE_PART_MARK '~'
/* Also true of the same name. `whole` has `length` characters. */
bool archive_stream_is_part_of(const char *name, const char *whole, size_t length);

/*
 * Does no I/O: the next commit stores it. Removing a stream removes its parts too, or gives -EBUSY
 * if any of them has a feed.
 */
int archive_writer_change_stream(struct archive_writer *writer,
				 const struct archive_stream_change *change, struct error *error);

/* Adds the stream if there is none of that name. -EBUSY if it already has a feed. */
int archive_feed_open(struct archive_writer *writer, const char *name, struct archive_feed **opened,
		      struct error *error);

/*
 * The same for a case: a stream whose guarantee grows with it, so that none of it is overwritten.
 * -ENOSPC, changing nothing, unless `bytes` more fit. Adding fails likewise once nothing more does.
 */
int archive_feed_open_case(struct archive_writer *writer, const char *name, uint64_t bytes,
			   struct archive_feed **opened, struct error *error);

/* Whether packets that can wait should, to leave a live writer's buffers to those that cannot. */
bool archive_writer_is_busy(struct archive_writer *writer);

/*
 * Copies the packet, which queries can find from then on. A live writer never blocks here and
 * returns -ENOBUFS when its buffer is full. -EMSGSIZE if the packet exceeds the volume's blocks.
 */
int archive_feed_add(struct archive_feed *feed, const struct packet *packet);
/* The same for the first of the packets and perhaps more, which is quicker. Returns how many. */
int archive_feed_add_some(struct archive_feed *feed, const struct packet *packets, size_t count);

/* Call at least ten times a second, so that a quiet stream is stored and summarised on time. */
void archive_feed_tick(struct archive_feed *feed);

/* Stored numbers. */
enum archive_gap_cause {
	GAP_KERNEL = 1,	     /* the capture ring overflowed */
	GAP_INTERFACE = 2,   /* the interface dropped packets */
	GAP_BUFFER = 3,	     /* the volume was away or too slow */
	GAP_TOO_LARGE = 4,   /* see -EMSGSIZE above */
	GAP_OVERWRITTEN = 5, /* this and the next are found by queries, not recorded */
	GAP_DAMAGED = 6,
	GAP_LINK_DOWN = 7,    /* the interface was down, missing or without carrier */
	GAP_NOT_RECORDED = 8, /* no recorder had the stream */
	GAP_EXPIRED = 9,      /* overwritten before the query began; not recorded either */
	GAP_CUTOFF = 10,      /* this and the next are left out on purpose; tallied if counted */
	GAP_DUPLICATE = 11,
	GAP_CAUSES
};

/* As reports and metrics spell it. */
const char *archive_gap_cause_name(uint32_t cause);

/*
 * Records that packets (0 if their number is unknown) were missed from `first` to `last`,
 * inclusive. Never blocks: while the buffer is full, gaps of one cause merge and wait.
 */
void archive_feed_gap(struct archive_feed *feed, enum archive_gap_cause cause, int64_t first,
		      int64_t last, uint64_t packets);

/* Appends the open chunk and the waiting gaps now. Returns false if some gap still waits. */
bool archive_feed_flush(struct archive_feed *feed);

/*
 * A recorder tells how far it has heard its interface, so that whatever follows is known to be
 * missing however it ends. It starts with this, which records the time since the last one as a gap.
 */
void archive_feed_listen(struct archive_feed *feed, int64_t since);
/* Every packet before `until` has been added, or is in a gap. */
void archive_feed_heard(struct archive_feed *feed, int64_t until);
/* From where hearing last got to, until archive_feed_link_up() records that time as a gap. */
void archive_feed_link_down(struct archive_feed *feed);
void archive_feed_link_up(struct archive_feed *feed, int64_t time);

/*
 * Ends, at `time`, the gap of each later part of `name` that a crash left open and that has no
 * feed. Call it when other parts have taken over their packets.
 */
void archive_writer_end_parts(struct archive_writer *writer, const char *name, int64_t time);

/* Hands the last packets to the volume. */
void archive_feed_close(struct archive_feed *feed);
