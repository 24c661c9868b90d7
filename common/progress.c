#include "common/progress.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "common/clock.h"
#include "common/units.h"

#define FIRST_DRAW_NS (500 * NS_PER_MS)
#define REDRAW_NS (200 * NS_PER_MS)

void progress_start(struct progress *progress, const char *label, enum progress_unit unit)
{
	const char *terminal = getenv("TERM");
	uint64_t now = clock_read_ns(CLOCK_MONOTONIC_COARSE);

	*progress = (struct progress){
		.label = label,
		.unit = unit,
		.enabled = isatty(STDERR_FILENO) && !(terminal && strcmp(terminal, "dumb") == 0),
		.started_ns = now,
		.next_draw_ns = now + FIRST_DRAW_NS,
	};
}

static struct units_text amount(const struct progress *progress, uint64_t value)
{
	return progress->unit == PROGRESS_BYTES ? units_size(value) : units_count(value);
}

static int terminal_width(void)
{
	struct winsize size;

	return ioctl(STDERR_FILENO, TIOCGWINSZ, &size) == 0 && size.ws_col ? size.ws_col : 80;
}

void progress_update(struct progress *progress, uint64_t done, uint64_t total)
{
	if (!progress->enabled)
		return;

	uint64_t now = clock_read_ns(CLOCK_MONOTONIC_COARSE);

	if (now < progress->next_draw_ns)
		return;
	progress->next_draw_ns = now + REDRAW_NS;
	progress->drawn = true;

	double rate = (double)done * 1e9 / (double)(now - progress->started_ns);
	char outlook[160] = "", line[400];

	if (done && done <= total)
		snprintf(outlook, sizeof(outlook), " of %s (%.0f%%), %s left",
			 amount(progress, total).text, 100.0 * (double)done / (double)total,
			 units_duration(((uint64_t)((double)(total - done) / rate) + 1) *
					NS_PER_SECOND)
				 .text);
	snprintf(line, sizeof(line), "%s: %s%s, %s/s", progress->label, amount(progress, done).text,
		 outlook, amount(progress, (uint64_t)rate).text);
	/* A line that wraps could not be erased. */
	fprintf(stderr, "\r%.*s\033[K", terminal_width() - 1, line);
}

void progress_finish(struct progress *progress)
{
	if (progress->drawn)
		fputs("\r\033[K", stderr);
	progress->drawn = false;
}
