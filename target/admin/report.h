/* A cache's state and counters as JSON. The field names are public: see doc/monitoring.md. */
#pragma once

#include "target/admin/host.h"

json_t *report_stats(struct admin_host *host);
/* What a check found, with every run of lost sectors. */
json_t *report_check(const struct cache *cache);
