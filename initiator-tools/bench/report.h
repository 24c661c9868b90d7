/* The outcome of a run, for people or as JSON. */
#pragma once

#include "initiator-tools/bench/runner.h"

void report_text(const struct runner *runner);
void report_json(const struct runner *runner, const char *url);
