/* The vendor command that sets range classes, and the storing of permanent ones. */
#pragma once

#include "target/plugin/exchange.h"

exchange_step step_set_ranges;
/* Makes the LUN's permanent ranges those of its note. */
void ranges_restore(struct lun *lun);
