/* --check-config. It changes nothing, and may run beside the recorder whose settings it checks. */
#pragma once

#include "capture/daemon/settings.h"

/* Tries what a start would, and prints the settings as understood. Returns an exit status. */
int config_check(const struct capture_settings *settings, bool json);
