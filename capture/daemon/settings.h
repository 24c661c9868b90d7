/* The recorder's settings: the configuration file, and the command line on top of it. */
#pragma once

#include <net/if.h>
#include <sys/socket.h>

#include "capture/cluster/settings.h"
#include "capture/packet/thinner.h"
#include "capture/streamfs/streamfs.h"
#include "capture/web/web.h"

#define SETTINGS_MAX_INTERFACES 64
#define SETTINGS_MAX_THREADS 64
#define SETTINGS_FILTER_SIZE 4096
#define SETTINGS_KEYS_SIZE 256
#define SETTINGS_TEXT_SIZE 1024

/* A change to any of these takes a new capture socket. */
struct tap_settings {
	char interface[IF_NAMESIZE];
	char stream[STREAMFS_NAME_SIZE];
	char filter[SETTINGS_FILTER_SIZE];
	uint32_t snap_length;
	uint32_t ring_size; /* for each thread */
	uint32_t threads;
	bool headers_only;
	bool promiscuous;
	struct thinner_settings thinning;
};

struct interface_settings {
	struct tap_settings tap;
	bool has_guarantee;
	uint64_t guarantee;
	char keys[SETTINGS_KEYS_SIZE]; /* empty leaves the stream's as they are */
};

struct capture_settings {
	struct interface_settings interfaces[SETTINGS_MAX_INTERFACES];
	unsigned int interface_count;

	/* These are read once, at the start. */
	char volumes[STREAMFS_MAX_DEVICES][SETTINGS_TEXT_SIZE];
	unsigned int volume_count;
	struct streamfs_writer_options writer;
	char user[SETTINGS_TEXT_SIZE];
	struct sockaddr_storage metrics_address; /* AF_UNSPEC for none */
	struct web_settings web;
	struct cluster_settings cluster;
	uint64_t startup_hash; /* tells whether a reload has changed any of them */
};

/* The stream of one of the interface's threads. Returns false if the name does not fit. */
bool settings_name_part(const struct tap_settings *tap, unsigned int thread,
			char name[STREAMFS_NAME_SIZE]);

/* The threads' streams have equal parts of the interface's guarantee. */
static inline uint64_t settings_part_guarantee(const struct interface_settings *interface)
{
	return interface->guarantee / interface->tap.threads;
}

/* An option: `key` is as in the file, after "SECTION." if it belongs to one. */
struct setting_override {
	const char *option; /* for messages */
	char *key;
	char *value;
};

struct settings_source {
	const char *path; /* NULL for no file */
	struct setting_override *overrides;
	size_t override_count;
};

/*
 * Release the result with free(). When `reloading`, what is read only at the start is hashed and
 * otherwise skipped, as the files that it names may be out of reach by then. -EDOM if an option is
 * at fault, rather than the file.
 */
int settings_load(const struct settings_source *source, bool reloading,
		  struct capture_settings **settings, struct error *error);
