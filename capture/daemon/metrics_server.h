/* GET /metrics for Prometheus. It shows counters and no packets, so it asks for no token. */
#pragma once

#include "capture/daemon/status.h"

struct metrics_server;

/* `source` must outlive the server. */
int metrics_server_start(const struct sockaddr_storage *address, const struct status_source *source,
			 struct metrics_server **server, struct error *error);
/* NULL is allowed. */
void metrics_server_stop(struct metrics_server *server);
