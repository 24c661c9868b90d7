#include "capture/daemon/services.h"

#include <errno.h>
#include <string.h>

#include "capture/cluster/cluster.h"
#include "capture/cluster/monitor.h"
#include "capture/daemon/metrics_server.h"
#include "common/listener.h"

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
