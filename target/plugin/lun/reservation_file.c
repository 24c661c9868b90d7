#include "target/plugin/lun/reservation_file.h"

#include <assert.h>
#include <endian.h>
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <xxhash.h>

#include "target/scsi/reservations.h"

#define MAGIC "DSSRESV1"
#define COPY_SIZE ((size_t)128 * 1024)
#define LOCK_WAIT_MS 2000

struct stored_copy {
	char magic[8];
	uint64_t checksum; /* XXH3 of the rest, little-endian */
	char label[496];
	char text[COPY_SIZE - 512];
};

static_assert(sizeof(struct stored_copy) == COPY_SIZE, "on-disk size");

static uint64_t checksum(const struct stored_copy *copy)
{
	return htole64(XXH3_64bits(copy->label, COPY_SIZE - offsetof(struct stored_copy, label)));
}

static bool is_ours(const struct stored_copy *copy)
{
	return !memcmp(copy->magic, MAGIC, sizeof(copy->magic));
}

static bool is_intact(const struct stored_copy *copy)
{
	return is_ours(copy) && copy->checksum == checksum(copy) &&
	       memchr(copy->text, '\0', RESERVATIONS_MAX_SIZE);
}

static bool is_blank(const struct stored_copy *copy)
{
	return !copy->magic[0] && !memcmp(copy, (const char *)copy + 1, COPY_SIZE - 1);
}

static int write_copy(struct reservation_file *file, struct device *device,
		      struct stored_copy *copy, unsigned int place)
{
	int result = device_write(device, place * COPY_SIZE, copy, COPY_SIZE);

	if (!result)
		result = device_flush(device);
	return result ? error_set(&file->error, result, "cannot write to %s: %s", file->path,
				  strerror(-result))
		      : 0;
}

static int store(struct reservation_file *file, struct device *device, struct stored_copy *copy)
{
	memset(copy, 0, COPY_SIZE);
	memcpy(copy->magic, MAGIC, sizeof(copy->magic));
	snprintf(copy->label, sizeof(copy->label), "%s", file->label);
	snprintf(copy->text, sizeof(copy->text), "%s", file->text);
	copy->checksum = checksum(copy);

	int result = write_copy(file, device, copy, 0);

	return result ? result : write_copy(file, device, copy, 1);
}

static int load(struct reservation_file *file, struct device *device, struct stored_copy *copies)
{
	for (unsigned int i = 0; i < 2; i++)
		if (device_read(device, i * COPY_SIZE, &copies[i], COPY_SIZE))
			memset(&copies[i], 0xff, COPY_SIZE);

	unsigned int best = !is_intact(&copies[0]);
	struct stored_copy *copy = &copies[best];

	*file->text = '\0';
	/* The second is blank until the first has once been written whole. */
	if (best && is_blank(copy) && (is_blank(&copies[0]) || is_ours(&copies[0])))
		return store(file, device, copies);
	if (!is_intact(copy))
		return error_set(
			&file->error, -EBADMSG,
			"%s is unreadable, damaged or holds something else; reservations= needs a file or device that starts with 256 KiB of zeros",
			file->path);
	if (strncmp(copy->label, file->label, sizeof(copy->label) - 1) != 0)
		return error_set(&file->error, -EEXIST,
				 "%s has the reservations of %.250s; give each LUN its own",
				 file->path, copy->label);
	snprintf(file->text, RESERVATIONS_MAX_SIZE, "%.*s", (int)RESERVATIONS_MAX_SIZE - 1,
		 copy->text);
	if (!memcmp(&copies[0], &copies[1], COPY_SIZE))
		return 0;
	return write_copy(file, device, copy, !best);
}

static int with_device(struct reservation_file *file, typeof(load) *work)
{
	struct device_open_options options = { .lock_wait_ms = LOCK_WAIT_MS };
	struct device device;
	int result = device_open(&device, file->queue, file->path, &options, &file->error);

	if (result)
		return result;

	struct stored_copy *copies = io_allocate(2 * COPY_SIZE);

	if (!copies)
		result = error_set(&file->error, -ENOMEM, "no memory to read %s", file->path);
	else if (device.size < 2 * COPY_SIZE)
		result = error_set(&file->error, -ERANGE,
				   "%s is too small for reservations=; it needs 256 KiB",
				   file->path);
	else
		result = work(file, &device, copies);
	free(copies);
	device_close(&device);
	return result;
}

int reservation_file_read(struct reservation_file *file)
{
	return with_device(file, load);
}

int reservation_file_write(struct reservation_file *file)
{
	return with_device(file, store);
}
