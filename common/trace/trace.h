/*
 * Block traces: requests without their data. In common/libtrace.la, which brings zstd and zlib.
 *
 * Our own format, version 1, is little-endian: a header, then records to the end of the file.
 *
 *	header  0 "DSSTRACE"  8 version u16  10 header size u16  12 record size u16
 *	        16 start, ns since the epoch, u64  24 reserved
 *	record  0 ns since the start u64  8 byte offset u64  16 bytes u64
 *	        24 operation  25 class  26 volume  27 flags (1 guessed, 2 FUA)  28 reserved
 *
 * Later releases may lengthen both and add operations without a new version; readers skip what
 * they do not know. The reader also takes the text formats that doc/policies.md lists, and any of
 * these compressed with zstd or gzip.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#include "common/error.h"

#define TRACE_HEADER_SIZE 32
#define TRACE_RECORD_SIZE 32
#define TRACE_LIS_PAGE 4096
#define TRACE_LIS_SECTOR 512

enum trace_operation {
	TRACE_READ = 0,
	TRACE_WRITE = 1,
	TRACE_UNMAP = 2,
	TRACE_SYNC = 3,
	TRACE_LOST = 4, /* the recorder fell behind; `length` requests are missing here */
	TRACE_OPERATIONS,
};

struct trace_record {
	uint64_t time_ns; /* 0 where the format has none */
	uint64_t offset, length;
	enum trace_operation operation;
	uint8_t io_class; /* below 32 */
	uint8_t volume;
	bool guessed; /* the class came from detection: the host sent none */
	bool fua;
};

void trace_encode_header(uint8_t bytes[TRACE_HEADER_SIZE], uint64_t start_ns);
void trace_encode_record(uint8_t bytes[TRACE_RECORD_SIZE], const struct trace_record *record);

struct trace_reader;

/* Tells the format from the content. "-" is standard input. */
int trace_open(const char *path, struct trace_reader **opened, struct error *error);
/*
 * ARC's .lis traces do not say whether they count pages or sectors, and are read as pages unless
 * this comes before the first read. With 0 it guesses from the start of the file: sectors if most
 * requests have a count above one.
 */
void trace_set_lis_unit(struct trace_reader *reader, uint32_t bytes);
/* After a read: the unit, or 0 for the other formats. */
uint32_t trace_lis_unit(const struct trace_reader *reader);
/* 1 with a record, 0 at the end, or -errno with a message that names the file and line. */
int trace_read(struct trace_reader *reader, struct trace_record *record, struct error *error);
/* How much of the file has been read; the size is 0 for a pipe. */
void trace_position(const struct trace_reader *reader, uint64_t *done, uint64_t *size);
void trace_close(struct trace_reader *reader);
