/* What the recorder offers over the network: metrics, the web page and the cluster. All optional.
 */
#pragma once

#include "capture/daemon/status.h"
#include "capture/query/archive.h"

struct services {
	struct metrics_server *metrics;
	struct web_server *web;
	struct cluster_monitor *_Atomic monitor;
	struct archive *all_monitors;
};

void services_init_settings(struct capture_settings *settings);
bool services_has_section(const char *section);
/* -ENOENT for an unknown key. */
int services_set(struct capture_settings *settings, const char *section, const char *key,
		 const char *value, struct error *error);
/* Whether they would answer queries, which makes a recorder useful without an interface. */
bool services_answer_queries(const struct capture_settings *settings);
/* Overwrites the credentials in an option's value. */
void services_hide_secret(const char *key, char *value);

/* Refuses what services_start() would, but for ports. Starts nothing and makes no file. */
int services_check(const struct capture_settings *settings, struct error *error);
int services_check_ports(const struct capture_settings *settings, struct error *error);
/* Adds an object of settings for each service that is on, without secrets. */
void services_describe(const struct capture_settings *settings, json_t *json);

/* Call services_stop() even if this fails. */
int services_start(struct services *services, const struct capture_settings *settings,
		   struct archive *archive, const struct status_source *source,
		   struct error *error);
void services_add_status(struct services *services, json_t *status);
void services_stop(struct services *services);
