/* iSCSI LUNs, through libdss, with each request's class in its CDB. */
#include "capture/streamfs/device.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "initiator-tools/libdss/dss.h"

#define READER_RECONNECT_MS 5000

struct iscsi_device {
	struct streamfs_device base;
	char *url;
	bool write;
	struct dss *dss;
};

static struct iscsi_device *iscsi_of(struct streamfs_device *device)
{
	return (struct iscsi_device *)device;
}

static void completed(void *context, int result)
{
	/* To StreamFS these two mean an expired record and a rival writer. */
	if (result == -ESTALE)
		result = -ENXIO;
	else if (result == -EBUSY)
		result = -EACCES;
	device_complete(context, result);
}

static void iscsi_submit(struct streamfs_device *device, struct device_request *request)
{
	struct dss *dss = iscsi_of(device)->dss;
	int result;

	if (!dss)
		result = -ENOTCONN;
	else if (request->action == DEVICE_READ)
		result = dss_read(dss, request->buffer, request->length, request->offset,
				  request->io_class, completed, request);
	else if (request->action == DEVICE_WRITE)
		result = dss_write(dss, request->buffer, request->length, request->offset,
				   request->io_class, completed, request);
	else
		result = dss_flush(dss, completed, request);
	if (result)
		completed(request, result);
}

static struct pollfd iscsi_start(struct streamfs_device *device)
{
	return (struct pollfd){ .fd = dss_fd(iscsi_of(device)->dss), .events = POLLIN };
}

static void iscsi_service(struct streamfs_device *device, short events)
{
	(void)events;
	dss_process(iscsi_of(device)->dss);
}

/*
 * A writer must see every lost connection, since the target may have forgotten what was not
 * flushed and the lease may have passed on. A reader just asks again.
 */
static int log_in(struct iscsi_device *iscsi, struct error *error)
{
	struct dss *dss = dss_new();

	if (!dss)
		return error_set(error, -ENOMEM, "out of memory");
	dss_set_option(dss, DSS_OPTION_RECONNECT_MS, iscsi->write ? 0 : READER_RECONNECT_MS);
	dss_set_option(dss, DSS_OPTION_RESEND, !iscsi->write);

	int result = dss_connect(dss, iscsi->url);

	if (result) {
		/* A missing LUN is not a file that formatting could create. */
		result = error_set(error, result == -ENOENT || result == -EBUSY ? -ENXIO : result,
				   "%s", dss_error(dss));
		dss_free(dss);
		return result;
	}
	iscsi->dss = dss;
	return 0;
}

static int iscsi_reconnect(struct streamfs_device *device, struct error *error)
{
	struct iscsi_device *iscsi = iscsi_of(device);

	if (iscsi->dss)
		dss_free(iscsi->dss);
	iscsi->dss = NULL;
	return log_in(iscsi, error);
}

static void iscsi_close(struct streamfs_device *device)
{
	struct iscsi_device *iscsi = iscsi_of(device);

	if (iscsi->dss)
		dss_free(iscsi->dss);
	if (iscsi->url)
		explicit_bzero(iscsi->url, strlen(iscsi->url));
	free(iscsi->url);
	free(iscsi);
}

static int iscsi_clone(const struct streamfs_device *device, struct streamfs_device **twin,
		       struct error *error)
{
	return iscsi_device_open(((const struct iscsi_device *)device)->url,
				 &(struct device_access){ .write = false }, twin, error);
}

static const struct device_operations iscsi_operations = {
	.submit = iscsi_submit,
	.start = iscsi_start,
	.service = iscsi_service,
	.reconnect = iscsi_reconnect,
	.clone = iscsi_clone,
	.close = iscsi_close,
};

int iscsi_device_open(const char *url, const struct device_access *access,
		      struct streamfs_device **device, struct error *error)
{
	struct iscsi_device *iscsi = calloc(1, sizeof(*iscsi));

	if (!iscsi)
		return error_set(error, -ENOMEM, "out of memory");
	iscsi->base.operations = &iscsi_operations;
	iscsi->write = access->write;
	iscsi->url = strdup(url);

	int result = iscsi->url ? log_in(iscsi, error) : error_set(error, -ENOMEM, "out of memory");

	if (result) {
		iscsi_close(&iscsi->base);
		return result;
	}
	snprintf(iscsi->base.name, sizeof(iscsi->base.name), "%s", dss_name(iscsi->dss));
	iscsi->base.size = dss_get(iscsi->dss, DSS_PROPERTY_SIZE);
	iscsi->base.sector_size = dss_get(iscsi->dss, DSS_PROPERTY_SECTOR_SIZE);
	*device = &iscsi->base;
	return 0;
}
