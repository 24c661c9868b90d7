/* Printing answers and the reports that come with them. */
#pragma once

#include "capture/hyperion/options.h"
#include "common/units.h"

/* Members of an answer. One that is missing is 0 or "". */
uint64_t number_in(const json_t *object, const char *key);
const char *text_in(const json_t *object, const char *key);
/* In local time, or "-". */
struct units_text time_in(const json_t *object, const char *key);

#define END_LABEL_SIZE 160
/* One end of a flow, as host:port or [host]:port, or the host alone. */
void label_end(char text[END_LABEL_SIZE], const json_t *flow, const char *host_key,
	       const char *port_key);

void print_json(const json_t *json);
/* Wide enough for the heading, and for this member of each row. */
int column_width(const json_t *rows, const char *key, const char *heading);
/* A table of the streams in a status. */
void print_streams(const json_t *streams);

/* Tells of gaps and warnings on standard error, and returns the exit status that they call for. */
int report_finish(const json_t *report, bool explain);

/* Asks about the selection, prints the answer as JSON or with `print`, and finishes its report. */
int answer_ask(const struct archive_source *source, const struct selection *selection,
	       struct archive_question question, void (*print)(const json_t *answer));

/* A stream of its own, so that a reader who leaves is no error of stdout's. NULL sets errno. */
FILE *open_standard_output(void);
