/* `dssadm set`: changes all of the given settings, or none. */
#pragma once

#include "target/admin/host.h"

/* `settings` is an object of strings: the cache's keys, or with a volume those of one LUN. */
int configure(struct admin_host *host, struct volume *volume, json_t *settings,
	      struct error *error);
