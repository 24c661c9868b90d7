/* Makes a volume. It takes a few writes whatever its size: the map is initialised as it is used. */
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "capture/streamfs/lease.h"
#include "capture/streamfs/root.h"
#include "common/clock.h"

/* File systems, partition tables and volume managers all leave a mark this early. */
#define PROBE_SIZE (128U << 10)

static int plan(struct layout_label *label, uint64_t device_size, const char *name,
		struct error *error)
{
	int result = geometry_plan(label, device_size);
	uint64_t least = layout_round_up(LAYOUT_MAP_OFFSET + LAYOUT_PAGE, label->block_size | 1) +
			 (uint64_t)LAYOUT_MIN_BLOCKS * label->block_size;

	if (result == -EINVAL)
		error_set(error, result, "the block size must be a power of two from %uK to %uM",
			  STREAMFS_MIN_BLOCK_SIZE >> 10, STREAMFS_MAX_BLOCK_SIZE >> 20);
	else if (result == -ENOSPC)
		error_set(error, result,
			  "%s is too small for a volume (%" PRIu64
			  " bytes); it needs about %" PRIu64 "M",
			  name, device_size, (least + (1U << 19)) >> 20);
	else if (result)
		error_set(error, result,
			  "%s would have too many blocks; choose a larger block size", name);
	return result;
}

static int require_blank(struct streamfs_volume *volume, unsigned int index, struct error *error)
{
	struct streamfs_device *device = volume->devices[index];
	struct layout_label label;
	int result = volume_identify(volume, index, &label, error);

	if (!result || result == -EPROTONOSUPPORT || result == -EBADMSG)
		return error_set(error, -EEXIST,
				 "%s already holds a StreamFS volume; --force erases it",
				 device->name);
	if (result != -ENODATA)
		return result;

	uint8_t *bytes = device_buffer(PROBE_SIZE);
	struct device_request request = {
		.device = device,
		.buffer = bytes,
		.length = device->size < PROBE_SIZE
				  ? layout_round_down(device->size, device->sector_size)
				  : PROBE_SIZE,
	};

	if (!bytes)
		return out_of_memory(error);
	result = request.length ? volume_run(volume, &request, 1, error) : 0;
	if (!result && (bytes[0] || memcmp(bytes, bytes + 1, PROBE_SIZE - 1) != 0))
		result = error_set(error, -EEXIST, "%s is not blank; --force erases what it holds",
				   device->name);
	free(bytes);
	return result;
}

/* Takes the lease of a volume that is about to be erased, which fails if it is being written. */
static int require_idle(struct streamfs_volume *volume, unsigned int index, struct error *error)
{
	struct streamfs_volume old = {
		.devices = { volume->devices[index] },
		.count = 1,
		.sector_size = volume->sector_size,
	};
	struct lease lease;

	if (volume_identify(&old, 0, &old.label, error) || old.label.device_index != 0)
		return 0;

	int result = lease_init(&lease, &old, error);

	return result ? result : lease_acquire(&lease, error);
}

/* Looks at the devices that exist, before any file is created or resized. */
static int require_overwritable(const struct streamfs_location *location, unsigned int index,
				const struct streamfs_format_options *options, struct error *error)
{
	struct streamfs_location alone = { { location->paths[index] }, 1, location->backend };
	struct streamfs_volume volume;
	int result = volume_open_devices(&volume, &alone, &(struct device_access){ .write = true },
					 error);

	if (result)
		return result == -ENOENT && options->size ? 0 : result;
	result =
		options->force ? require_idle(&volume, 0, error) : require_blank(&volume, 0, error);
	volume_close(&volume);
	return result;
}

static int erase_labels(struct streamfs_volume *volume, struct error *error)
{
	_Alignas(LAYOUT_PAGE) uint8_t zeros[LAYOUT_PAGE] = { 0 };
	struct device_request requests[STREAMFS_MAX_DEVICES * LAYOUT_COPIES];
	size_t count = volume->count * LAYOUT_COPIES;

	for (size_t i = 0; i < count; i++) {
		requests[i] = volume_metadata_request(volume, DEVICE_WRITE,
						      LAYOUT_LABEL_OFFSET(i % LAYOUT_COPIES), zeros,
						      sizeof(zeros));
		requests[i].device = volume->devices[i / LAYOUT_COPIES];
	}

	int result = volume_run(volume, requests, count, error);

	return result ? result : volume_flush(volume, volume->count, error);
}

static int write_empty_roots(struct streamfs_volume *volume, struct error *error)
{
	struct layout_root *root = calloc(1, sizeof(*root));
	struct lease lease;
	uint32_t random[2];

	if (!root)
		return out_of_memory(error);

	int result = lease_random(random, sizeof(random), error);

	/* Random starts keep one volume's handles from naming records in another. */
	root->sequence_floor = random[0];
	root->salt = random[1] & LAYOUT_SALT_MASK;
	root->commit_time = clock_realtime_ns();
	root->closed = true;
	for (unsigned int i = 0; i < LAYOUT_SUMMARIES; i++)
		root->summaries[i] = summary_empty();
	for (unsigned int copy = 0; copy < LAYOUT_COPIES && !result; copy++)
		result = volume_store_root(volume, root, copy, error);
	free(root);
	if (!result)
		result = lease_init(&lease, volume, error);
	if (!result)
		result = lease_release(&lease, error);
	return result ? result : volume_flush(volume, 1, error);
}

static int write_labels(struct streamfs_volume *volume, struct error *error)
{
	int result = 0;

	for (unsigned int i = 0; i < volume->count * LAYOUT_COPIES && !result; i++)
		result = volume_write_label(volume, i / LAYOUT_COPIES, i % LAYOUT_COPIES, error);
	if (!result)
		result = volume_flush(volume, volume->count, error);
	/* Two names for one device have just overwritten each other's labels. */
	for (unsigned int i = 0; i < volume->count && !result; i++) {
		result = volume_label_is_intact(volume, i, 0, error);
		if (result == 0)
			result = error_set(error, -EINVAL,
					   "%s is named twice; give each device once",
					   volume->devices[i]->name);
		else if (result == 1)
			result = 0;
	}
	return result;
}

/* In this order, a power cut leaves the old volume, no volume, or the new one. */
static int write_volume(struct streamfs_volume *volume, struct error *error)
{
	const struct streamfs_device *smallest = volume->devices[0];

	for (unsigned int i = 1; i < volume->count; i++)
		if (volume->devices[i]->size < smallest->size)
			smallest = volume->devices[i];

	int result = plan(&volume->label, smallest->size, smallest->name, error);

	if (!result)
		result = erase_labels(volume, error);
	if (!result)
		result = write_empty_roots(volume, error);
	return result ? result : write_labels(volume, error);
}

int streamfs_format(const struct streamfs_location *location,
		    const struct streamfs_format_options *options, struct error *error)
{
	struct device_access access = { true, options->size, true };
	struct layout_label label = {
		.version = LAYOUT_VERSION,
		.block_size =
			options->block_size ? options->block_size : STREAMFS_DEFAULT_BLOCK_SIZE,
		.device_count = location->count,
	};
	struct streamfs_volume volume;

	if (!location->count || location->count > STREAMFS_MAX_DEVICES)
		return error_set(error, -EINVAL, "a volume has 1 to %d devices",
				 STREAMFS_MAX_DEVICES);
	memcpy(label.magic, LAYOUT_MAGIC, sizeof(label.magic));

	int result = plan(&label, options->size ? options->size : 1ULL << 30, "that size", error);

	if (!result)
		result = lease_random(label.uuid, sizeof(label.uuid), error);
	if (!result)
		result = lease_random(&label.secret, sizeof(label.secret), error);
	for (unsigned int i = 0; i < location->count && !result; i++)
		result = require_overwritable(location, i, options, error);
	if (!result)
		result = volume_open_devices(&volume, location, &access, error);
	if (result)
		return result;
	volume.label = label;
	result = write_volume(&volume, error);
	volume_close(&volume);
	return result;
}
