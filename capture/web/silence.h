/*
 * Drops clients that neither send nor read. Time spent on their answers does not count.
 *
 * libmicrohttpd's own timeout does count it, and since 1.0 a connection that has its own thread
 * cannot stop or restart that clock: MHD_CONNECTION_OPTION_TIMEOUT is accepted and ignored.
 */
#pragma once

#include <microhttpd.h>

struct silence_watch;

int silence_watch_start(unsigned int timeout_seconds, struct silence_watch **watch);
/* After the last connection has closed. */
void silence_watch_stop(struct silence_watch *watch);

/* For MHD_OPTION_NOTIFY_CONNECTION, with the watch as `context`. */
void silence_notify(void *context, struct MHD_Connection *connection, void **client_context,
		    enum MHD_ConnectionNotificationCode event);

/* Around work that the client waits for. Its silence is counted afresh from the end. */
void silence_pause(struct MHD_Connection *connection);
void silence_resume(struct MHD_Connection *connection);
