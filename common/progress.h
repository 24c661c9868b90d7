/*
 * One self-erasing line on standard error during long work. It shows only on a terminal, and only
 * once the work has taken long enough to wonder about.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

enum progress_unit {
	PROGRESS_BYTES,
	PROGRESS_ITEMS,
};

struct progress {
	const char *label;
	enum progress_unit unit;
	bool enabled, drawn;
	uint64_t started_ns, next_draw_ns;
};

void progress_start(struct progress *progress, const char *label, enum progress_unit unit);
/* Costs at most a look at the coarse clock between redraws. `total` is 0 if unknown. */
void progress_update(struct progress *progress, uint64_t done, uint64_t total);
/* Erases the line: at the end, or before printing something else. Updates may follow. */
void progress_finish(struct progress *progress);
