/*
 * Who may ask: holders of the token, and holders of a ticket that the token bought.
 *
 * A browser cannot put a header on a download. A cookie would go to every other port of the host,
 * and the token in a URL would stay in the browser's history. A ticket works once, for a minute.
 */
#pragma once

#include <pthread.h>
#include <stdbool.h>
#include <stdint.h>

#include "common/error.h"

#define SECRET_SIZE 257 /* with the terminator */
#define ACCESS_TICKETS 32

struct secret {
	char text[SECRET_SIZE]; /* padded with zeros */
};

struct access {
	struct secret token;
	pthread_mutex_t lock;
	struct {
		struct secret secret;
		uint64_t expiry_ns;
	} tickets[ACCESS_TICKETS];
	unsigned int next_ticket;
};

/* Reads the token, first writing a random one if the file does not exist. */
int access_init(struct access *access, const char *token_file, struct error *error);

/* Takes the value of an Authorization header, or NULL. */
bool access_allows(const struct access *access, const char *authorization);

int access_issue_ticket(struct access *access, struct secret *ticket, struct error *error);
bool access_redeem_ticket(struct access *access, const char *ticket);
