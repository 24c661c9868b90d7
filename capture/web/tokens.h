/*
 * Tokens as files hold them: the shared one, and those of named people. The people's file is read
 * again when it changes, so that a token can be withdrawn while recording goes on.
 */
#pragma once

#include <limits.h>
#include <stdbool.h>
#include <stdio.h>
#include <sys/stat.h>

#include "capture/index/array.h"
#include "common/error.h"

#define SECRET_SIZE 257 /* with the terminator */
#define TOKEN_NAME_SIZE 64
#define SHARED_TOKEN_NAME "shared"

struct secret {
	char text[SECRET_SIZE]; /* padded with zeros */
};

struct token {
	struct secret secret;
	char name[TOKEN_NAME_SIZE];
	bool read_only;
};

struct personal_tokens {
	const char *path; /* borrowed; empty for none */
	FILE *file; /* stays open, since it may be closed to the user that the recorder becomes */
	char place[PATH_MAX];
	struct stat version;
	int status;
	struct array tokens;
};

int secret_make(struct secret *secret, struct error *error);
/* Takes as long wherever the first difference is. */
bool secret_equals(const struct secret *secret, const char *text);

/* First writes a random one if the file does not exist. */
int shared_token_read(const char *path, struct token *token, struct error *error);

/* Does nothing if the file is as it was. A bad file leaves no token valid, and fails once. */
int personal_tokens_update(struct personal_tokens *people, struct error *error);
void personal_tokens_free(struct personal_tokens *people);
