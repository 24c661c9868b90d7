/* Answers dssadm on a cache's control socket, without ever blocking on a client. */
#pragma once

#include "target/plugin/shared_cache.h"

struct control_server *control_start(struct shared_cache *shared, struct error *error);
/* No operation is running by then, since each holds the cache open. */
void control_stop(struct control_server *server);
