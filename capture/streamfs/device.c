#include "capture/streamfs/device.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "capture/streamfs/layout.h"

/* Enough to keep a device streaming, and little enough that others' requests get a turn. */
#define MAX_BYTES_IN_FLIGHT (4U << 20)
#define SERVICE_INTERVAL_MS 500

int device_open(const struct streamfs_location *location, unsigned int index,
		const struct device_access *access, struct streamfs_device **device,
		struct error *error)
{
	const char *path = location->paths[index];
	int result;

	if (location->backend)
		result = location->backend->open(location->backend, path, access, device, error);
	else if (strstr(path, "://"))
		result = iscsi_device_open(path, access, device, error);
	else
		result = local_device_open(path, access, device, error);
	if (result)
		return result;
	if ((*device)->sector_size < LAYOUT_SECTOR || LAYOUT_PAGE % (*device)->sector_size) {
		result = error_set(error, -EINVAL,
				   "%s has sectors of %u bytes; use a device with 512 to 4096",
				   (*device)->name, (*device)->sector_size);
		(*device)->operations->close(*device);
		*device = NULL;
	}
	return result;
}

void *device_raw_buffer(size_t size)
{
	return aligned_alloc(LAYOUT_PAGE, layout_round_up(size ? size : 1, LAYOUT_PAGE));
}

void *device_buffer(size_t size)
{
	void *buffer = device_raw_buffer(size);

	return buffer ? memset(buffer, 0, size) : NULL;
}

static bool has_room(const struct streamfs_device *device)
{
	return device->in_flight < DEVICE_QUEUE_DEPTH &&
	       device->bytes_in_flight < MAX_BYTES_IN_FLIGHT;
}

/* Returns how many requests at the front are all submitted. */
static size_t submit_ready(struct device_request *requests, size_t first, size_t count)
{
	for (size_t i = first; i < count; i++) {
		struct device_request *request = &requests[i];
		struct streamfs_device *device = request->device;

		if (!request->submitted && has_room(device)) {
			request->submitted = true;
			device->in_flight++;
			device->bytes_in_flight += request->length;
			device->operations->submit(device, request);
		}
		if (i == first && request->submitted)
			first++;
	}
	return first;
}

/* Returns whether anything is still in flight. */
static bool wait_for_any(struct streamfs_device **devices, unsigned int count)
{
	struct streamfs_device *busy[STREAMFS_MAX_DEVICES];
	struct pollfd waits[STREAMFS_MAX_DEVICES];
	unsigned int waiting = 0;
	bool pending = false;

	for (unsigned int i = 0; i < count; i++) {
		if (!devices[i]->in_flight)
			continue;
		waits[waiting] = devices[i]->operations->start(devices[i]);
		if (devices[i]->in_flight)
			busy[waiting++] = devices[i];
	}
	if (waiting && poll(waits, waiting, SERVICE_INTERVAL_MS) < 0)
		return true;
	for (unsigned int i = 0; i < waiting; i++) {
		busy[i]->operations->service(busy[i], waits[i].revents);
		pending |= busy[i]->in_flight > 0;
	}
	return pending;
}

static int describe_failure(const struct device_request *request, struct error *error)
{
	if (request->action == DEVICE_FLUSH)
		return error_set(error, request->result, "cannot flush %s: %s",
				 request->device->name, strerror(-request->result));
	return error_set(error, request->result, "cannot %s %s at byte %" PRIu64 ": %s",
			 request->action == DEVICE_READ ? "read" : "write", request->device->name,
			 request->offset, strerror(-request->result));
}

int devices_run(struct device_request *requests, size_t count, struct error *error)
{
	struct streamfs_device *devices[STREAMFS_MAX_DEVICES];
	unsigned int device_count = 0;
	size_t submitted = 0;

	for (size_t i = 0; i < count; i++) {
		unsigned int known = 0;

		while (known < device_count && devices[known] != requests[i].device)
			known++;
		if (known == device_count)
			devices[device_count++] = requests[i].device;
		requests[i].submitted = false;
	}
	do
		submitted = submit_ready(requests, submitted, count);
	while (wait_for_any(devices, device_count) || submitted < count);

	for (size_t i = 0; i < count; i++)
		if (requests[i].result)
			return describe_failure(&requests[i], error);
	return 0;
}
