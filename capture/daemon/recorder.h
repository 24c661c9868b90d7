/*
 * A thread for each of an interface's taps, which moves its packets into a stream of its own. Each
 * packet that a tap should have delivered is either stored, or counted by cause and recorded as a
 * gap. So is the time for which the interface is not heard.
 */
#pragma once

#include "capture/daemon/tap.h"
#include "capture/writer/writer.h"

#define RECORDER_CAUSES (GAP_TOO_LARGE + 1)
#define RECORDER_NOTICE_MS 20

struct recorder;

struct recorder_counters {
	uint64_t packets; /* handed to the archive */
	uint64_t bytes;
	uint64_t dropped[RECORDER_CAUSES]; /* by enum archive_gap_cause */
	uint64_t left_out[THIN_KEEP];	   /* on purpose, by enum thinning */
};

/* What has become of the interface since the last report. */
struct link_report {
	int64_t time;
	bool is_heard;
	bool was_interrupted;
	uint64_t card_drops;
	uint64_t stack_drops;
};

struct recorder_status {
	struct recorder_counters counters;
	bool up;
	bool needs_tap; /* its interface has vanished, and only a new tap can follow it */
};

/*
 * Takes over the tap, also if it fails; with a closed one it only records a gap. Of the packets
 * already in the ring, it skips those before `since`: the recorder that it replaces has them. Its
 * counters go on from `counters`.
 */
int recorder_start(struct archive_writer *writer, const struct tap_settings *settings,
		   struct tap *tap, int64_t since, const struct recorder_counters *counters,
		   struct recorder **recorder, struct error *error);
struct recorder_status recorder_status(struct recorder *recorder);
/* No time counts as heard until a report has covered it. */
void recorder_report_link(struct recorder *recorder, const struct link_report *report);

/*
 * Has it store all that has arrived, but for packets from `until` on, and end. Does not wait.
 * `until` is RECORDER_NOTICE_MS ahead, so that it has stored none of those yet, or INT64_MAX.
 * Without a tap it may be past.
 */
void recorder_stop(struct recorder *recorder, int64_t until);
/* Waits for that, frees the recorder and returns its final counters. */
struct recorder_counters recorder_finish(struct recorder *recorder);
