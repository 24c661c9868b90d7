/* The devices of one volume, in order, with their labels and the two copies of the root. */
#pragma once

#include <errno.h>

#include "capture/streamfs/device.h"
#include "capture/streamfs/geometry.h"
#include "initiator-tools/libdss/dss.h"

/* Labels, roots and maps are small and every query needs them. */
#define VOLUME_METADATA_CLASS DSS_RANDOM1

struct streamfs_volume {
	struct layout_label label;
	struct streamfs_device *devices[STREAMFS_MAX_DEVICES];
	unsigned int count;
	uint32_t sector_size; /* the largest */
	struct streamfs_traffic traffic;
};

/* What volume_load_root() saw. */
struct root_copies {
	unsigned int newest;
	bool damaged[LAYOUT_COPIES];
};

/* Opens the devices as they are listed, whatever they hold. */
int volume_open_devices(struct streamfs_volume *volume, const struct streamfs_location *location,
			const struct device_access *access, struct error *error);
int volume_open(struct streamfs_volume *volume, const struct streamfs_location *location,
		bool write, struct error *error);
int volume_clone(struct streamfs_volume *twin, const struct streamfs_volume *volume,
		 struct error *error);
/* After an error: reconnects, and makes sure that the same volume is behind the same names. */
int volume_reconnect(struct streamfs_volume *volume, struct error *error);
void volume_close(struct streamfs_volume *volume);

static inline const char *volume_name(const struct streamfs_volume *volume)
{
	return volume->devices[0]->name;
}

struct device_request volume_metadata_request(struct streamfs_volume *volume,
					      enum device_action action, uint64_t offset,
					      void *buffer, uint32_t length);
struct device_request volume_block_request(struct streamfs_volume *volume,
					   enum device_action action, uint32_t block,
					   uint32_t offset, void *buffer, uint32_t length);
int volume_run(struct streamfs_volume *volume, struct device_request *requests, size_t count,
	       struct error *error);
int volume_transfer(struct streamfs_volume *volume, enum device_action action, uint64_t offset,
		    void *buffer, uint32_t length, struct error *error);
/* Flushes the first so many devices. */
int volume_flush(struct streamfs_volume *volume, unsigned int devices, struct error *error);

/* Whichever copy is good, with an error for the user if neither is. */
int volume_identify(struct streamfs_volume *volume, unsigned int device, struct layout_label *label,
		    struct error *error);
int volume_write_label(struct streamfs_volume *volume, unsigned int device, unsigned int copy,
		       struct error *error);
/* 1 if that copy is as it should be, 0 if not. */
int volume_label_is_intact(struct streamfs_volume *volume, unsigned int device, unsigned int copy,
			   struct error *error);

/* Loads the newest good copy. `copies` may be NULL. */
int volume_load_root(struct streamfs_volume *volume, struct layout_root *root,
		     struct root_copies *copies, struct error *error);
int volume_store_root(struct streamfs_volume *volume, const struct layout_root *root,
		      unsigned int copy, struct error *error);

static inline int out_of_memory(struct error *error)
{
	error_set(error, -ENOMEM, "out of memory");
	return -ENOMEM;
}
