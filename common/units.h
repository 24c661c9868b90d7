/*
 * Numbers, sizes, durations and times as people type and read them. Parsers ignore letter case and
 * surrounding spaces. They return 0, or -EINVAL with a message that quotes the text and leave the
 * result alone.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#include "common/error.h"

/* A whole decimal number from `least` to `most`. */
int units_parse_number(const char *text, uint64_t least, uint64_t most, uint64_t *number,
		       struct error *error);
/* on, yes, true, 1; off, no, false, 0. */
int units_parse_switch(const char *text, bool *on, struct error *error);
/* 10%, 2.5 % or 10, from 0 to 100, in hundredths of a per cent. */
int units_parse_percent(const char *text, uint32_t *hundredths, struct error *error);
/* 4096, 10G, 10GiB, 10gb, 1.5 T. Every unit is a power of 1,024, however it is spelt. */
int units_parse_size(const char *text, uint64_t *bytes, struct error *error);
/* 90 (seconds), 250ms, 1.5h, 1h30m, 2 days. */
int units_parse_duration(const char *text, uint64_t *ns, struct error *error);

/* What a time that someone has typed is read against. */
struct time_reading {
	uint64_t now_ns;
	bool in_utc;	     /* if it names no zone; otherwise in this machine's */
	struct error remark; /* is set when a time is accepted but may have meant something else */
};

/*
 * RFC 3339; 2026-12-20 14:00, 2026-12-20 or 14:00 (today); what logs, mail and Wireshark print;
 * seconds, ms, us or ns since 1970, told apart by size; 15m ago or -15m; now, today, yesterday.
 */
int units_read_time(const char *text, struct time_reading *reading, uint64_t *ns,
		    struct error *error);
/* The same in this machine's zone, for text that a program wrote. */
int units_parse_time(const char *text, uint64_t now_ns, uint64_t *ns, struct error *error);

/* Returned by value: printf("%s", units_size(bytes).text). It lasts until that statement ends. */
struct units_text {
	char text[40];
};

struct units_text units_count(uint64_t count);	     /* 1,234,567 */
struct units_text units_size(uint64_t bytes);	     /* 1.5 GiB, rounded */
struct units_text units_exact_size(uint64_t bytes);  /* 1536M, which parses back to `bytes` */
struct units_text units_duration(uint64_t ns);	     /* 1.5 ms or 2h 5m, rounded */
struct units_text units_exact_duration(uint64_t ns); /* 125m, which parses back to `ns` */
struct units_text units_time(uint64_t ns);	     /* RFC 3339 in UTC, exact */
struct units_text units_local_time(uint64_t ns);     /* 2026-12-20 14:00:05 */
