/*
 * Gives each of one LUN's requests its class: the first that GROUP NUMBER, the duration-limit
 * index, a range, the LUN's default and detection offer. Its owner may change the fields at any
 * time.
 *
 * Two of those sources can only guess that a write is `sequential`: detection, and the index, which
 * tells what the writing process was doing. Neither offers that class for a write to a log.
 */
#pragma once

#include "classifier/cdb.h"
#include "classifier/class.h"
#include "classifier/logs.h"
#include "classifier/ranges.h"
#include "classifier/stream.h"

/* A stream is sequential after this many bytes; sooner in a range that is known to be scanned. */
#define RESOLVER_LONG_STREAM (1 << 20)
#define RESOLVER_EXPECTED_STREAM (128 << 10)

struct resolver {
	uint32_t block_size;
	uint32_t known_classes; /* a bit each; the others count as `none` */
	uint8_t default_class;
	bool duration_limits;
	bool detect;		    /* if not, no request is taken for part of a stream */
	struct range_table *ranges; /* borrowed; may be NULL */
	struct stream_detector streams;
	struct log_watch logs; /* needs `ranges` */
};

struct resolution {
	uint8_t io_class; /* never CLASS_NONE */
	enum class_source source;
};

/* The built-in classes, duration limits and detection; no default class and no ranges. */
void resolver_init(struct resolver *resolver, uint32_t block_size);
/* Shows it the data of a WRITE, before that is classified. */
void resolver_see_data(struct resolver *resolver, const struct cdb_command *command,
		       const uint8_t *data, size_t length, uint64_t now_ns);
/* A request that crosses the edge of a range takes the class of its first block. */
struct resolution resolver_classify(struct resolver *resolver, const struct cdb_command *command,
				    uint64_t now_ns);
