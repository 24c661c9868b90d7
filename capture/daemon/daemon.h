/* The recorder's life: starting its parts in order, answering signals, and stopping them. */
#pragma once

#include "capture/daemon/settings.h"

/* Runs until SIGTERM or SIGINT, prints its totals, and returns an exit status. */
int daemon_run(const struct settings_source *source, const struct capture_settings *settings,
	       bool json);
