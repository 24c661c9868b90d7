/*
 * The seam between StreamFS and storage. A device belongs to one thread at a time; several are
 * driven together by devices_run(), so that a striped volume keeps all of them busy.
 */
#pragma once

#include <poll.h>

#include "capture/streamfs/streamfs.h"

#define DEVICE_NAME_SIZE 256
#define DEVICE_QUEUE_DEPTH 32U

enum device_action {
	DEVICE_READ,
	DEVICE_WRITE,
	DEVICE_FLUSH,
};

/* The offset and length are multiples of the sector size, and so is the buffer's address. */
struct device_request {
	struct streamfs_device *device;
	void *buffer;
	uint64_t offset;
	uint32_t length;
	enum device_action action;
	uint8_t io_class;
	bool submitted;
	int result;
};

struct device_operations {
	/* Ends in device_complete(), at once or from service(). */
	void (*submit)(struct streamfs_device *device, struct device_request *request);
	/* Starts what was submitted and says what to wait for. */
	struct pollfd (*start)(struct streamfs_device *device);
	/* Also called with no events, now and then, to notice time-outs. */
	void (*service)(struct streamfs_device *device, short events);
	/* Optional: makes a device usable again after an error. */
	int (*reconnect)(struct streamfs_device *device, struct error *error);
	/* A read-only twin for another thread. Must work after privileges were dropped. */
	int (*clone)(const struct streamfs_device *device, struct streamfs_device **twin,
		     struct error *error);
	void (*close)(struct streamfs_device *device);
};

enum device_lock {
	DEVICE_UNLOCKED,
	DEVICE_LOCKED_ON_HOST, /* other hosts may share a block device */
	DEVICE_LOCKED_EVERYWHERE,
};

struct streamfs_device {
	const struct device_operations *operations;
	char name[DEVICE_NAME_SIZE]; /* never holds a password */
	uint64_t size;
	uint32_t sector_size;
	enum device_lock lock;
	unsigned int in_flight;
	uint64_t bytes_in_flight;
};

struct device_access {
	bool write;
	uint64_t create_size; /* if not 0, a file is created, or grown if it is empty */
	bool resize;	      /* a file of any size takes create_size */
};

/* Tests put their own devices behind this. */
struct streamfs_backend {
	int (*open)(const struct streamfs_backend *backend, const char *path,
		    const struct device_access *access, struct streamfs_device **device,
		    struct error *error);
};

int device_open(const struct streamfs_location *location, unsigned int index,
		const struct device_access *access, struct streamfs_device **device,
		struct error *error);
int local_device_open(const char *path, const struct device_access *access,
		      struct streamfs_device **device, struct error *error);
int iscsi_device_open(const char *url, const struct device_access *access,
		      struct streamfs_device **device, struct error *error);

static inline void device_complete(struct device_request *request, int result)
{
	request->result = result;
	request->device->in_flight--;
	request->device->bytes_in_flight -= request->length;
}

/* Starts each device's requests in order, waits for all, and returns the first failure. */
int devices_run(struct device_request *requests, size_t count, struct error *error);

/* Aligned for any device; release with free(). The second is zeroed. */
void *device_raw_buffer(size_t size);
void *device_buffer(size_t size);
