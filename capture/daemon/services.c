#include "capture/daemon/services.h"

#include <errno.h>
#include <string.h>
#include <unistd.h>

#include "capture/cluster/cluster.h"
#include "capture/cluster/monitor.h"
#include "capture/daemon/metrics_server.h"
#include "common/clock.h"
#include "common/listener.h"
#include "common/units.h"

void services_init_settings(struct capture_settings *settings)
{
#ifdef WITH_WEB
	web_settings_init(&settings->web);
#endif
#ifdef WITH_CLUSTER
	cluster_settings_init(&settings->cluster);
#endif
	settings->metrics_address.ss_family = AF_UNSPEC;
}

bool services_has_section(const char *section)
{
	return strcmp(section, "metrics") == 0 || strcmp(section, "web") == 0 ||
	       strcmp(section, "cluster") == 0;
}

int services_set(struct capture_settings *settings, const char *section, const char *key,
		 const char *value, struct error *error)
{
#ifdef WITH_WEB
	if (strcmp(section, "metrics") == 0)
		return strcmp(key, "listen") == 0
			       ? listener_parse(value, &settings->metrics_address, error)
			       : -ENOENT;
	if (strcmp(section, "web") == 0)
		return web_settings_set(&settings->web, key, value, error);
#endif
#ifdef WITH_CLUSTER
	if (strcmp(section, "cluster") == 0)
		return cluster_settings_set(&settings->cluster, key, value, error);
#endif
	(void)settings;
	(void)key;
	(void)value;
	return error_set(error, -ENOTSUP, "this program was built without its %s part",
			 strcmp(section, "cluster") == 0 ? "cluster" : "web");
}

bool services_answer_queries(const struct capture_settings *settings)
{
	return settings->web.address.ss_family != AF_UNSPEC || settings->cluster.servers[0];
}

void services_hide_secret(const char *key, char *value)
{
#ifdef WITH_CLUSTER
	if (strcmp(key, "cluster.nats") == 0)
		cluster_hide_credentials(value);
#endif
	(void)key;
	(void)value;
}

int services_check(const struct capture_settings *settings, struct error *error)
{
	int result = 0;

#ifdef WITH_CLUSTER
	result = cluster_monitor_check(&settings->cluster, error);
#endif
#ifdef WITH_WEB
	if (!result)
		result = web_check(&settings->web, error);
#endif
	(void)settings;
	(void)error;
	return result;
}

int services_check_ports(const struct capture_settings *settings, struct error *error)
{
	struct sockaddr_storage addresses[] = { settings->web.address, settings->metrics_address };
	int sockets[] = { -1, -1 };
	int result = 0;

	for (int i = 0; i < 2 && result >= 0; i++)
		if (addresses[i].ss_family != AF_UNSPEC)
			result = sockets[i] = listener_open(&addresses[i], error);
	for (int i = 0; i < 2; i++)
		if (sockets[i] >= 0)
			close(sockets[i]);
	return result < 0 ? result : 0;
}

static json_t *describe_address(const struct sockaddr_storage *address)
{
	return json_string(listener_format((const struct sockaddr *)address).text);
}

static json_t *describe_web(const struct web_settings *web)
{
	return json_pack(
		"{so so so so so so so sb sb si ss}", "listen", describe_address(&web->address),
		"token_file", json_of_message(web->token_file), "tokens",
		json_of_message(web->tokens_file), "client_ca",
		json_of_message(web->client_ca_file), "certificate",
		json_of_message(web->certificate_file), "key", json_of_message(web->key_file),
		"log", json_of_message(web->log_file), "plain_http", web->plain_http, "read_only",
		web->read_only, "max_queries", web->max_queries, "timeout",
		units_exact_duration(web->timeout_seconds * NS_PER_SECOND).text);
}

static json_t *describe_cluster(const struct cluster_settings *cluster)
{
	return json_pack("{ss so ss so so so so ss si ss so}", "nats", cluster->servers, "node",
			 json_of_message(cluster->node), "group", cluster->group, "user",
			 json_of_message(cluster->user), "ca", json_of_message(cluster->ca_file),
			 "certificate", json_of_message(cluster->certificate_file), "key",
			 json_of_message(cluster->key_file), "timeout",
			 units_exact_duration(cluster->timeout_ms * NS_PER_MS).text, "replicas",
			 cluster->replicas, "index_size",
			 units_exact_size(cluster->index_size).text, "index_directory",
			 json_of_message(cluster->index_directory));
}

void services_describe(const struct capture_settings *settings, json_t *json)
{
	if (settings->metrics_address.ss_family != AF_UNSPEC)
		json_object_set_new(
			json, "metrics",
			json_pack("{so}", "listen", describe_address(&settings->metrics_address)));
	if (settings->web.address.ss_family != AF_UNSPEC)
		json_object_set_new(json, "web", describe_web(&settings->web));
	if (*settings->cluster.servers)
		json_object_set_new(json, "cluster", describe_cluster(&settings->cluster));
}

int services_start(struct services *services, const struct capture_settings *settings,
		   struct archive *archive, const struct status_source *source, struct error *error)
{
	int result = 0;

#ifdef WITH_CLUSTER
	struct cluster_monitor *monitor = NULL;

	result = cluster_monitor_start(&settings->cluster, archive, &monitor, error);
	services->monitor = monitor;
	if (!result && monitor)
		result = cluster_open(&settings->cluster, &services->all_monitors, error);
#endif
#ifdef WITH_WEB
	if (!result)
		result = web_start(&settings->web, archive, services->all_monitors, &services->web,
				   error);
	if (!result && settings->metrics_address.ss_family != AF_UNSPEC)
		result = metrics_server_start(&settings->metrics_address, source,
					      &services->metrics, error);
#endif
	(void)services;
	(void)settings;
	(void)archive;
	(void)source;
	(void)error;
	return result;
}

void services_add_status(struct services *services, json_t *status)
{
#ifdef WITH_CLUSTER
	json_object_set_new(status, "cluster",
			    cluster_monitor_status(services->monitor) ?: json_null());
#else
	(void)services;
	json_object_set_new(status, "cluster", json_null());
#endif
}

/* The web server goes first, since its requests ask the monitor for its status. */
void services_stop(struct services *services)
{
#ifdef WITH_WEB
	metrics_server_stop(services->metrics);
	web_stop(services->web);
#endif
	if (services->all_monitors)
		archive_close(services->all_monitors);
#ifdef WITH_CLUSTER
	cluster_monitor_stop(services->monitor);
#endif
	services->monitor = NULL;
}
