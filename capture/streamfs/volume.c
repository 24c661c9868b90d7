#include "capture/streamfs/volume.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "capture/streamfs/root.h"
#include "common/macros.h"

/* A running writer replaces both roots in quick succession, so a reader may find both torn. */
#define ROOT_ATTEMPTS 3

struct device_request volume_metadata_request(struct streamfs_volume *volume,
					      enum device_action action, uint64_t offset,
					      void *buffer, uint32_t length)
{
	return (struct device_request){
		.device = volume->devices[0],
		.action = action,
		.offset = offset,
		.buffer = buffer,
		.length = length,
		.io_class = VOLUME_METADATA_CLASS,
	};
}

struct device_request volume_block_request(struct streamfs_volume *volume,
					   enum device_action action, uint32_t block,
					   uint32_t offset, void *buffer, uint32_t length)
{
	struct geometry_place place = geometry_place(&volume->label, block);

	return (struct device_request){
		.device = volume->devices[place.device],
		.action = action,
		.offset = place.offset + offset,
		.buffer = buffer,
		.length = length,
		.io_class = DSS_SEQUENTIAL,
	};
}

int volume_run(struct streamfs_volume *volume, struct device_request *requests, size_t count,
	       struct error *error)
{
	for (size_t i = 0; i < count; i++) {
		if (requests[i].action == DEVICE_READ) {
			volume->traffic.bytes += requests[i].length;
			volume->traffic.requests++;
		}
	}
	return devices_run(requests, count, error);
}

int volume_transfer(struct streamfs_volume *volume, enum device_action action, uint64_t offset,
		    void *buffer, uint32_t length, struct error *error)
{
	struct device_request request =
		volume_metadata_request(volume, action, offset, buffer, length);

	return volume_run(volume, &request, 1, error);
}

int volume_flush(struct streamfs_volume *volume, unsigned int devices, struct error *error)
{
	struct device_request requests[STREAMFS_MAX_DEVICES];

	for (unsigned int i = 0; i < devices; i++)
		requests[i] = (struct device_request){
			.device = volume->devices[i],
			.action = DEVICE_FLUSH,
		};
	return volume_run(volume, requests, devices, error);
}

/* As layout_decode_label(), for one copy; an unreadable copy counts as damaged. */
static int read_label(struct streamfs_volume *volume, unsigned int device, unsigned int copy,
		      struct layout_label *label, struct error *error)
{
	_Alignas(LAYOUT_PAGE) uint8_t page[LAYOUT_PAGE];
	struct device_request request =
		volume_metadata_request(volume, DEVICE_READ, LAYOUT_LABEL_OFFSET(copy), page,
					volume->devices[device]->sector_size);

	label->version = 0;
	request.device = volume->devices[device];
	if (request.offset + request.length > request.device->size)
		return -ENODATA;

	int result = volume_run(volume, &request, 1, error);

	if (result)
		return result == -EIO ? -EBADMSG : result;
	return layout_decode_label(page, request.length, label);
}

int volume_write_label(struct streamfs_volume *volume, unsigned int device, unsigned int copy,
		       struct error *error)
{
	_Alignas(LAYOUT_PAGE) uint8_t page[LAYOUT_PAGE] = { 0 };
	struct layout_label label = volume->label;
	struct device_request request = volume_metadata_request(
		volume, DEVICE_WRITE, LAYOUT_LABEL_OFFSET(copy), page, sizeof(page));

	label.device_index = device;
	layout_encode_label(&label, page);
	request.device = volume->devices[device];
	return volume_run(volume, &request, 1, error);
}

static bool is_missing(int result)
{
	return result == -ENODATA || result == -EBADMSG;
}

static bool same_volume(const struct layout_label *one, const struct layout_label *other)
{
	return memcmp(one, other, offsetof(struct layout_label, device_index)) == 0;
}

int volume_label_is_intact(struct streamfs_volume *volume, unsigned int device, unsigned int copy,
			   struct error *error)
{
	struct layout_label label;
	int result = read_label(volume, device, copy, &label, error);

	if (result)
		return is_missing(result) || result == -EPROTONOSUPPORT ? 0 : result;
	return same_volume(&label, &volume->label) && label.device_index == device;
}

int volume_identify(struct streamfs_volume *volume, unsigned int device, struct layout_label *label,
		    struct error *error)
{
	const char *name = volume->devices[device]->name;
	int first = read_label(volume, device, 0, label, error);
	int result = is_missing(first) ? read_label(volume, device, 1, label, error) : first;

	if (result == -EPROTONOSUPPORT)
		error_set(
			error, result,
			"%s has StreamFS format version %u and this release reads up to %u; upgrade Hyperion",
			name, label->version, LAYOUT_VERSION);
	else if (result == -ENODATA && first == -ENODATA)
		error_set(error, result,
			  "%s is not a StreamFS volume; 'hyperion format' makes it one", name);
	else if (is_missing(result))
		error_set(
			error, result = -EBADMSG,
			"both labels of %s are damaged or unreadable; check the device, or format it anew",
			name);
	return result;
}

int volume_open_devices(struct streamfs_volume *volume, const struct streamfs_location *location,
			const struct device_access *access, struct error *error)
{
	*volume = (struct streamfs_volume){ .sector_size = LAYOUT_SECTOR };
	if (!location->count || location->count > STREAMFS_MAX_DEVICES) {
		error_set(error, -EINVAL, "a volume has 1 to %d devices", STREAMFS_MAX_DEVICES);
		return -EINVAL;
	}
	for (unsigned int i = 0; i < location->count; i++) {
		int result = device_open(location, i, access, &volume->devices[i], error);

		if (result) {
			volume_close(volume);
			return result;
		}
		volume->count++;
		if (volume->devices[i]->sector_size > volume->sector_size)
			volume->sector_size = volume->devices[i]->sector_size;
	}
	return 0;
}

static int check_member(const struct streamfs_volume *volume, const struct streamfs_device *device,
			const struct layout_label *label, struct error *error)
{
	if (!same_volume(label, &volume->label))
		return error_set(
			error, -EXDEV,
			"%s belongs to another volume; name only devices that were formatted together",
			device->name);
	if (label->device_count != volume->count)
		return error_set(
			error, -ENXIO,
			"%s is part of a volume of %u device%s, but %u %s named; give each one once",
			device->name, label->device_count, label->device_count == 1 ? "" : "s",
			volume->count, volume->count == 1 ? "was" : "were");
	if (device->size < geometry_device_size(label))
		return error_set(error, -ENOSPC,
				 "%s has %" PRIu64 " bytes but its volume needs %" PRIu64
				 "; restore its size",
				 device->name, device->size, geometry_device_size(label));
	return 0;
}

static int put_in_order(struct streamfs_volume *volume, struct error *error)
{
	struct streamfs_device *ordered[STREAMFS_MAX_DEVICES] = { 0 };

	for (unsigned int i = 0; i < volume->count; i++) {
		struct layout_label label;
		int result = volume_identify(volume, i, &label, error);

		if (result)
			return result;
		if (i == 0)
			volume->label = label;
		result = check_member(volume, volume->devices[i], &label, error);
		if (result)
			return result;
		if (ordered[label.device_index])
			return error_set(
				error, -ENXIO,
				"%s and %s are the same part of the volume; give each device once",
				ordered[label.device_index]->name, volume->devices[i]->name);
		ordered[label.device_index] = volume->devices[i];
	}
	memcpy(volume->devices, ordered, sizeof(ordered));
	return 0;
}

int volume_open(struct streamfs_volume *volume, const struct streamfs_location *location,
		bool write, struct error *error)
{
	int result = volume_open_devices(volume, location,
					 &(struct device_access){ .write = write }, error);

	if (!result)
		result = put_in_order(volume, error);
	if (result)
		volume_close(volume);
	return result;
}

int volume_clone(struct streamfs_volume *twin, const struct streamfs_volume *volume,
		 struct error *error)
{
	for (unsigned int i = 0; i < volume->count; i++) {
		const struct streamfs_device *device = volume->devices[i];
		int result = device->operations->clone(device, &twin->devices[i], error);

		if (result) {
			volume_close(twin);
			return result;
		}
		twin->count++;
	}
	return 0;
}

int volume_reconnect(struct streamfs_volume *volume, struct error *error)
{
	for (unsigned int i = 0; i < volume->count; i++) {
		struct streamfs_device *device = volume->devices[i];
		struct layout_label label;
		int result = 0;

		if (device->operations->reconnect)
			result = device->operations->reconnect(device, error);
		if (!result)
			result = volume_identify(volume, i, &label, error);
		if (result)
			return result;
		if (!same_volume(&label, &volume->label) || label.device_index != i)
			return error_set(
				error, -EXDEV,
				"%s now holds something else; put the volume's own device back",
				device->name);
	}
	return 0;
}

void volume_close(struct streamfs_volume *volume)
{
	for (unsigned int i = 0; i < volume->count; i++)
		volume->devices[i]->operations->close(volume->devices[i]);
	volume->count = 0;
}

/* Reads the first page, which is all of a root with one stream, and then the rest. */
static int fetch_root(struct streamfs_volume *volume, unsigned int copy, uint8_t **bytes,
		      size_t *size, struct error *error)
{
	_Alignas(LAYOUT_PAGE) uint8_t page[LAYOUT_PAGE];
	uint64_t offset = LAYOUT_ROOT_OFFSET(copy);
	int result = volume_transfer(volume, DEVICE_READ, offset, page, sizeof(page), error);

	if (result)
		return result;
	*size = MAX(layout_round_up(layout_peek_root_size(page), volume->sector_size),
		    sizeof(page));
	*bytes = device_raw_buffer(*size);
	if (!*bytes)
		return out_of_memory(error);
	memcpy(*bytes, page, sizeof(page));
	if (*size == sizeof(page))
		return 0;
	return volume_transfer(volume, DEVICE_READ, offset + sizeof(page), *bytes + sizeof(page),
			       *size - sizeof(page), error);
}

/* Replaces `root` if this copy is good, and either newer or the first good one. */
static int read_root(struct streamfs_volume *volume, unsigned int copy, bool first,
		     struct layout_root *root, struct root_copies *copies, struct error *error)
{
	struct layout_root *candidate = NULL;
	uint8_t *bytes = NULL;
	size_t size = 0;
	int result = fetch_root(volume, copy, &bytes, &size, error);

	/* A root is decoded only as far as it has streams. */
	if (!result && !(candidate = malloc(size)))
		result = out_of_memory(error);
	if (!result)
		result = layout_decode_root(&volume->label, bytes, size, candidate);
	if (!result && (first || candidate->commit > root->commit)) {
		root_copy(root, candidate);
		copies->newest = copy;
	}
	free(candidate);
	free(bytes);
	return result == -EIO ? -EBADMSG : result;
}

static int read_newest_root(struct streamfs_volume *volume, struct layout_root *root,
			    struct root_copies *copies, struct error *error)
{
	bool found = false;

	for (unsigned int copy = 0; copy < LAYOUT_COPIES; copy++) {
		int result = read_root(volume, copy, !found, root, copies, error);

		if (result && result != -EBADMSG)
			return result;
		copies->damaged[copy] = result != 0;
		found |= !result;
	}
	return found ? 0 : -EBADMSG;
}

int volume_load_root(struct streamfs_volume *volume, struct layout_root *root,
		     struct root_copies *copies, struct error *error)
{
	struct root_copies ignored;
	int result = -EBADMSG;

	for (int attempt = 0; attempt < ROOT_ATTEMPTS && result == -EBADMSG; attempt++)
		result = read_newest_root(volume, root, copies ? copies : &ignored, error);
	if (result == -EBADMSG)
		error_set(
			error, result,
			"both roots of %s are damaged or unreadable; check the device, or format it anew",
			volume_name(volume));
	return result;
}

int volume_store_root(struct streamfs_volume *volume, const struct layout_root *root,
		      unsigned int copy, struct error *error)
{
	size_t size = layout_round_up(layout_root_size(root->slots), LAYOUT_PAGE);
	void *bytes = device_buffer(size);

	if (!bytes)
		return out_of_memory(error);
	layout_encode_root(&volume->label, root, bytes);

	int result =
		volume_transfer(volume, DEVICE_WRITE, LAYOUT_ROOT_OFFSET(copy), bytes, size, error);

	free(bytes);
	return result;
}
