/*
 * Who may ask: holders of a token, and holders of a ticket that one bought.
 *
 * A browser cannot put a header on a download. A cookie would go to every other port of the host,
 * and the token in a URL would stay in the browser's history. A ticket works once, for a minute.
 */
#pragma once

#include <pthread.h>
#include <stdbool.h>
#include <stdint.h>

#include "capture/web/tokens.h"

#define ACCESS_TICKETS 32
#define FINGERPRINT_SIZE 65 /* SHA-256 in hexadecimal */

/* Who asks, for the log. What does not apply is empty. */
struct identity {
	char token[TOKEN_NAME_SIZE]; /* its name */
	char subject[256];	     /* of a certificate */
	char fingerprint[FINGERPRINT_SIZE];
	bool may_change;
};

struct access {
	struct token shared;
	pthread_mutex_t lock;
	struct personal_tokens people;
	struct {
		struct secret secret;
		struct identity buyer;
		uint64_t expiry_ns;
	} tickets[ACCESS_TICKETS];
	unsigned int next_ticket;
};

/* Borrows `tokens_file`. Without a `token_file` it only checks that. Free it even if this fails. */
int access_init(struct access *access, const char *token_file, const char *tokens_file,
		struct error *error);
void access_free(struct access *access);

/* Takes the value of an Authorization header, or NULL. */
bool access_allows(struct access *access, const char *authorization, struct identity *identity);

int access_issue_ticket(struct access *access, const struct identity *buyer, struct secret *ticket,
			struct error *error);
bool access_redeem_ticket(struct access *access, const char *ticket, struct identity *buyer);
