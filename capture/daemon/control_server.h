/* Listens on the volume's control socket, so that `hyperion` sees packets that are still in memory.
 */
#pragma once

#include "capture/query/archive.h"

struct recorder_socket;

/* Only the user who opens it, and root, may connect. */
int control_server_open(const uint8_t uuid[16], struct archive *archive,
			struct recorder_socket **server, struct error *error);
/* Answers from now on. Call it once privileges are dropped. */
int control_server_start(struct recorder_socket *server, struct error *error);
/* Ends the running requests. NULL is allowed. */
void control_server_stop(struct recorder_socket *server);
