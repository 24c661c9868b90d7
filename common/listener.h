/* A TCP address to serve on, as people type it, and the socket that listens there. */
#pragma once

#include <stdbool.h>
#include <sys/socket.h>

#include "common/error.h"

/* 8080 or :8080, which mean loopback; localhost:8080, 192.0.2.1:8080 or [::1]:8080. */
int listener_parse(const char *text, struct sockaddr_storage *address, struct error *error);

/* Returns the socket, or -errno. A port of 0 in `address` is replaced by the one chosen. */
int listener_open(struct sockaddr_storage *address, struct error *error);

bool listener_is_loopback(const struct sockaddr_storage *address);

struct listener_text {
	char text[80];
};

/* 127.0.0.1:8080 or [::1]:8080, for a listener or its peer. */
struct listener_text listener_format(const struct sockaddr *address);
