/* Dates and times of day in words and figures, for units_time.c. */
#pragma once

#include "common/units.h"

/*
 * The text is in lower case, with single spaces. On failure, `cause` is set only if there is more
 * to say than that this is no time.
 */
bool calendar_parse(const char *text, struct time_reading *reading, uint64_t *ns,
		    struct error *cause);
