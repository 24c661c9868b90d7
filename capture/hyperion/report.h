/* Printing answers and the reports that come with them. */
#pragma once

#include <jansson.h>
#include <stdbool.h>

#include "common/units.h"

/* Members of an answer. One that is missing is 0 or "". */
uint64_t number_in(const json_t *object, const char *key);
const char *text_in(const json_t *object, const char *key);
/* In local time, or "-". */
struct units_text time_in(const json_t *object, const char *key);

void print_json(const json_t *json);

/* Tells of gaps and warnings on standard error, and returns the exit status that they call for. */
int report_finish(const json_t *report, bool explain);

/* Prints an answer as JSON or with `print`, finishes its report, and frees it. */
int answer_finish(json_t *answer, void (*print)(const json_t *answer), bool as_json, bool explain);
