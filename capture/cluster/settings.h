/* How to reach NATS, and a monitor's place among the others. No message repeats a secret. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#include "common/error.h"

#define CLUSTER_NAME_SIZE 64 /* of a monitor or a group, with the terminator */
#define CLUSTER_TEXT_SIZE 1024
#define CLUSTER_JWT_SIZE 8192

/* Flat, so it can be copied. An empty string is a setting that was not given. */
struct cluster_settings {
	char servers[CLUSTER_TEXT_SIZE]; /* URLs with commas between, without credentials */
	char user[CLUSTER_TEXT_SIZE];
	char password[CLUSTER_TEXT_SIZE];
	char token[CLUSTER_TEXT_SIZE];
	char jwt[CLUSTER_JWT_SIZE]; /* this and the seed come from a credentials file */
	char seed[CLUSTER_TEXT_SIZE];
	char ca_file[CLUSTER_TEXT_SIZE];
	char certificate_file[CLUSTER_TEXT_SIZE];
	char key_file[CLUSTER_TEXT_SIZE];
	bool tls;
	int64_t timeout_ms; /* of silence, before a monitor or the server counts as lost */

	/* For monitors only. */
	char node[CLUSTER_NAME_SIZE];
	char group[CLUSTER_NAME_SIZE];
	unsigned int replicas;
	uint64_t index_size;
	char index_directory[CLUSTER_TEXT_SIZE];
};

void cluster_settings_init(struct cluster_settings *settings);

/*
 * The keys are nats, user, password-file, token-file, credentials, ca, certificate, key, timeout,
 * node, group, replicas, index-size and index-directory. -ENOENT for any other. Files of secrets
 * are read now, since a recorder gives up its privileges before it connects again.
 */
int cluster_settings_set(struct cluster_settings *settings, const char *key, const char *value,
			 struct error *error);

/* Overwrites the credentials in a list of URLs. Call it on argv, so that ps shows none. */
void cluster_hide_credentials(char *urls);

/* Names go into NATS subjects: letters, digits, '-', '_' and '.'. */
bool cluster_name_is_valid(const char *name);
