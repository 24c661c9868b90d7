#include "backing/metadata/superblock.h"

#include <endian.h>
#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <sys/param.h>
#include <xxhash.h>

#define SETTINGS_MAX_SIZE (32u * 1024)
#define CHECKSUM_START offsetof(struct disk_superblock, version)
#define MAX_VOLUME_SIZE ((uint64_t)CACHE_BLOCK_SIZE << TAG_BLOCK_BITS)

int blob_set(struct blob *blob, const void *bytes, size_t length)
{
	char *copy = NULL;

	if (length) {
		copy = malloc(length + 1);
		if (!copy)
			return -ENOMEM;
		memcpy(copy, bytes, length);
		copy[length] = '\0';
	}
	free(blob->bytes);
	*blob = (struct blob){ copy, length };
	return 0;
}

void volume_record_clear(struct volume_record *record)
{
	for (int type = 0; type < RECORD_TYPES; type++)
		free(record->fields[type].bytes);
	*record = (struct volume_record){ 0 };
}

void superblock_clear(struct superblock *superblock)
{
	for (int number = 0; number < CACHE_MAX_VOLUMES; number++)
		volume_record_clear(&superblock->volumes[number]);
	free(superblock->note.bytes);
	memset(superblock, 0, sizeof(*superblock));
}

uint64_t superblock_seed(const struct superblock *superblock)
{
	return XXH3_64bits(superblock->uuid, sizeof(superblock->uuid));
}

bool superblock_has_room(const struct superblock *superblock, size_t extra)
{
	size_t per_volume =
		(RECORD_VOLUME + 1) * sizeof(struct disk_record) + sizeof(struct disk_volume);
	size_t size = sizeof(struct disk_superblock) + 2 * sizeof(struct disk_record) +
		      SETTINGS_MAX_SIZE + CACHE_MAX_VOLUMES * per_volume + superblock->note.length;

	for (int number = 0; number < CACHE_MAX_VOLUMES; number++)
		for (int type = 0; type <= RECORD_NOTE; type++)
			size += superblock->volumes[number].fields[type].length;
	return extra <= SUPERBLOCK_MAX_SIZE && size + extra <= SUPERBLOCK_MAX_SIZE;
}

struct superblock_encoder {
	uint8_t *buffer;
	uint32_t length, limit;
};

static void put(struct superblock_encoder *encoder, const void *bytes, size_t length)
{
	if (length)
		memcpy(encoder->buffer + encoder->length, bytes, length);
	encoder->length += length;
}

static void put_record(struct superblock_encoder *encoder, int type, int volume, const void *bytes,
		       uint32_t length)
{
	struct disk_record record = { htole16(type), htole16(volume), htole32(length) };

	put(encoder, &record, sizeof(record));
	put(encoder, bytes, length);
}

static void put_setting(void *context, const char *key, const char *value)
{
	struct superblock_encoder *encoder = context;

	if (encoder->length + strlen(key) + strlen(value) + 2 > encoder->limit)
		return;
	put(encoder, key, strlen(key) + 1);
	put(encoder, value, strlen(value) + 1);
}

static void put_settings(struct superblock_encoder *encoder, const struct cache_settings *settings)
{
	struct disk_record *record = (struct disk_record *)(encoder->buffer + encoder->length);

	put_record(encoder, RECORD_SETTINGS, RECORD_OF_CACHE, NULL, 0);

	uint32_t start = encoder->length;

	/* The cache's own small records take their room from here, so they always fit. */
	encoder->limit = start + SETTINGS_MAX_SIZE - 3 * sizeof(struct disk_record) -
			 sizeof(struct disk_wear);
	cache_settings_each(settings, put_setting, encoder);
	record->length = htole32(encoder->length - start);
}

static void put_volume(struct superblock_encoder *encoder, int number,
		       const struct volume_record *record)
{
	struct disk_volume volume = {
		.size = htole64(record->size),
		.modified_ns = htole64(record->modified_ns),
		.flags = htole32((record->stale ? DISK_VOLUME_STALE : 0) |
				 (record->writes_lost ? DISK_VOLUME_WRITES_LOST : 0)),
	};

	put_record(encoder, RECORD_VOLUME, number, &volume, sizeof(volume));
	for (int type = 0; type <= RECORD_NOTE; type++)
		put_record(encoder, type, number, record->fields[type].bytes,
			   record->fields[type].length);
}

static void put_evidence(struct superblock_encoder *encoder, int type, int number,
			 const struct volume_record *record)
{
	struct disk_history history = { htole64(record->serial), htole64(record->used_at) };
	struct blob blob = type == RECORD_HISTORY
				   ? (struct blob){ (char *)&history, sizeof(history) }
				   : record->fields[type];

	if (blob.length &&
	    encoder->length + sizeof(struct disk_record) + blob.length <= SUPERBLOCK_MAX_SIZE)
		put_record(encoder, type, number, blob.bytes, blob.length);
}

uint32_t superblock_encode(const struct superblock *superblock, uint8_t *buffer)
{
	struct disk_superblock *header = (struct disk_superblock *)buffer;
	struct superblock_encoder encoder = { .buffer = buffer, .length = sizeof(*header) };
	struct disk_wear wear = { htole64(superblock->wear.spent), htole64(superblock->wear.at) };

	put_settings(&encoder, &superblock->settings);
	if (wear.spent)
		put_record(&encoder, RECORD_WEAR, RECORD_OF_CACHE, &wear, sizeof(wear));
	if (superblock->mirrored)
		put_record(&encoder, RECORD_MIRROR, RECORD_OF_CACHE, NULL, 0);
	if (superblock->growing)
		put_record(&encoder, RECORD_GROWING, RECORD_OF_CACHE, NULL, 0);
	put_record(&encoder, RECORD_NOTE, RECORD_OF_CACHE, superblock->note.bytes,
		   superblock->note.length);
	for (int number = 0; number < CACHE_MAX_VOLUMES; number++)
		if (superblock->volumes[number].used)
			put_volume(&encoder, number, &superblock->volumes[number]);
	for (int type = RECORD_HISTORY; type <= RECORD_EVIDENCE; type++)
		for (int number = 0; number < CACHE_MAX_VOLUMES; number++)
			if (superblock->volumes[number].used)
				put_evidence(&encoder, type, number, &superblock->volumes[number]);

	*header = (struct disk_superblock){
		.version = htole32(FORMAT_VERSION),
		.length = htole32(encoder.length),
		.generation = htole64(superblock->generation),
		.capacity = htole32(superblock->geometry.capacity),
		.spare_slots = htole32(superblock->geometry.spare_slots),
		.unflushed_pages = htole32(superblock->geometry.unflushed_pages),
		.epoch = htole32(superblock->epoch),
		.purged_epoch = htole32(superblock->purged_epoch),
		.journal_floor = htole64(superblock->journal_floor),
	};
	memcpy(header->magic, FORMAT_MAGIC, sizeof(header->magic));
	memcpy(header->uuid, superblock->uuid, sizeof(header->uuid));
	header->checksum =
		htole64(XXH3_64bits(buffer + CHECKSUM_START, encoder.length - CHECKSUM_START));

	uint32_t padded = roundup(encoder.length, CACHE_BLOCK_SIZE);

	memset(buffer + encoder.length, 0, padded - encoder.length);
	return padded;
}

static int decode_settings(struct cache_settings *settings, const char *text, size_t length)
{
	const char *end = text + length;

	if (length && end[-1])
		return -EBADMSG;
	while (text < end) {
		const char *value = text + strlen(text) + 1;

		if (value >= end)
			return -EBADMSG;
		/* Only a later release stores a setting that this one does not take. */
		if (cache_settings_set(settings, text, value, NULL))
			return -EPROTONOSUPPORT;
		text = value + strlen(value) + 1;
	}
	return 0;
}

static int decode_volume(struct volume_record *record, const uint8_t *bytes, size_t length)
{
	const struct disk_volume *volume = (const struct disk_volume *)bytes;

	if (length != sizeof(*volume))
		return -EBADMSG;
	record->used = true;
	record->stale = le32toh(volume->flags) & DISK_VOLUME_STALE;
	record->writes_lost = le32toh(volume->flags) & DISK_VOLUME_WRITES_LOST;
	record->size = le64toh(volume->size);
	record->modified_ns = le64toh(volume->modified_ns);
	return record->size > MAX_VOLUME_SIZE ? -EBADMSG : 0;
}

static int decode_history(struct volume_record *record, const uint8_t *bytes, size_t length)
{
	const struct disk_history *history = (const struct disk_history *)bytes;

	if (length != sizeof(*history))
		return -EBADMSG;
	record->serial = le64toh(history->serial);
	record->used_at = le64toh(history->used_at);
	return 0;
}

static int decode_wear(struct superblock *superblock, const uint8_t *bytes, size_t length)
{
	const struct disk_wear *wear = (const struct disk_wear *)bytes;

	if (length != sizeof(*wear))
		return -EBADMSG;
	superblock->wear = (struct disk_wear){ le64toh(wear->spent), le64toh(wear->at) };
	return 0;
}

static int decode_record(struct superblock *superblock, const struct disk_record *record)
{
	const uint8_t *bytes = (const uint8_t *)(record + 1);
	uint32_t length = le32toh(record->length);
	uint16_t number = le16toh(record->volume);
	uint16_t type = le16toh(record->type);

	if (type >= RECORD_TYPES)
		return -EPROTONOSUPPORT;
	if (type == RECORD_SETTINGS)
		return decode_settings(&superblock->settings, (const char *)bytes, length);
	if (type == RECORD_WEAR)
		return decode_wear(superblock, bytes, length);
	if (type == RECORD_MIRROR) {
		superblock->mirrored = true;
		return 0;
	}
	if (type == RECORD_GROWING) {
		superblock->growing = true;
		return 0;
	}
	if (type == RECORD_NOTE && number == RECORD_OF_CACHE)
		return blob_set(&superblock->note, bytes, length);
	if (number >= CACHE_MAX_VOLUMES)
		return -EBADMSG;
	if (type == RECORD_VOLUME)
		return decode_volume(&superblock->volumes[number], bytes, length);
	if (type == RECORD_HISTORY)
		return decode_history(&superblock->volumes[number], bytes, length);
	return blob_set(&superblock->volumes[number].fields[type], bytes, length);
}

static int decode_records(struct superblock *superblock, const uint8_t *bytes, size_t length)
{
	while (length) {
		const struct disk_record *record = (const struct disk_record *)bytes;

		if (length < sizeof(*record) || le32toh(record->length) > length - sizeof(*record))
			return -EBADMSG;

		size_t size = sizeof(*record) + le32toh(record->length);
		int result = decode_record(superblock, record);

		if (result)
			return result;
		bytes += size;
		length -= size;
	}
	return superblock_has_room(superblock, 0) ? 0 : -EBADMSG;
}

/* Checks the part that every version shares. */
static int check_frame(const uint8_t *bytes, size_t length)
{
	const struct disk_superblock *header = (const struct disk_superblock *)bytes;

	if (length < sizeof(*header) ||
	    memcmp(header->magic, FORMAT_MAGIC, sizeof(header->magic)) != 0)
		return -EMEDIUMTYPE;

	uint32_t used = le32toh(header->length);

	if (used < sizeof(*header) || used > length ||
	    le64toh(header->checksum) != XXH3_64bits(bytes + CHECKSUM_START, used - CHECKSUM_START))
		return -EBADMSG;

	uint32_t version = le32toh(header->version);

	return version >= FORMAT_OLDEST_VERSION && version <= FORMAT_VERSION ? 0 : -EPROTONOSUPPORT;
}

/* -EMEDIUMTYPE: not a superblock. -EBADMSG: damaged. -EPROTONOSUPPORT: from a newer release. */
static int superblock_decode(struct superblock *superblock, const uint8_t *bytes, size_t length)
{
	const struct disk_superblock *header = (const struct disk_superblock *)bytes;
	int result = check_frame(bytes, length);

	if (result)
		return result;
	*superblock = (struct superblock){
		.generation = le64toh(header->generation),
		.geometry.capacity = le32toh(header->capacity),
		.geometry.spare_slots = le32toh(header->spare_slots),
		.geometry.unflushed_pages = le32toh(header->unflushed_pages),
		.epoch = le32toh(header->epoch),
		.purged_epoch = le32toh(header->purged_epoch),
		.journal_floor = le64toh(header->journal_floor),
	};
	memcpy(superblock->uuid, header->uuid, sizeof(header->uuid));
	cache_settings_init(&superblock->settings);
	result = geometry_derive(&superblock->geometry) ? 0 : -EBADMSG;
	if (!result)
		result = decode_records(superblock, bytes + sizeof(*header),
					le32toh(header->length) - sizeof(*header));
	if (result)
		superblock_clear(superblock);
	return result;
}

static int read_copy(struct device *device, uint64_t offset, uint8_t *buffer)
{
	const struct disk_superblock *header = (const struct disk_superblock *)buffer;

	if (device->size < offset + SUPERBLOCK_MAX_SIZE)
		return -EMEDIUMTYPE;

	int result = device_read(device, offset, buffer, CACHE_BLOCK_SIZE);

	if (result)
		return result;

	uint32_t length = MIN(le32toh(header->length), SUPERBLOCK_MAX_SIZE);

	if (length > CACHE_BLOCK_SIZE)
		result = device_read(device, offset, buffer, roundup(length, CACHE_BLOCK_SIZE));
	return result ? result : check_frame(buffer, MAX(length, CACHE_BLOCK_SIZE));
}

static uint64_t generation_of(const uint8_t *bytes)
{
	return le64toh(((const struct disk_superblock *)bytes)->generation);
}

static int explain(int result, const char *path, struct error *error)
{
	switch (result) {
	case -EMEDIUMTYPE:
		return error_set(
			error, result,
			"%s is not formatted as a cache; name the SSD, or if this is a new one, erase it with 'dssadm format'",
			path);
	case -EPROTONOSUPPORT:
		return error_set(
			error, result,
			"%s was written by a newer tgt-dss (this one reads format version %d); upgrade",
			path, FORMAT_VERSION);
	case -EBADMSG:
		return error_set(
			error, result,
			"%s: both superblocks are damaged, or of a newer version; its dirty blocks cannot be found",
			path);
	default:
		return error_set(error, result, "cannot read %s: %s", path, strerror(-result));
	}
}

static int read_best_copy(struct superblock *superblock, struct device *device, const char *path,
			  uint8_t *buffer, struct error *error)
{
	uint8_t *copy = buffer + SUPERBLOCK_MAX_SIZE;
	int first = read_copy(device, 0, buffer);
	int second = read_copy(device, SUPERBLOCK_COPY_OFFSET, copy);
	char foreign[64];

	/* Our copy can outlive a mkfs, whose file system must not be "repaired". */
	if (first == -EMEDIUMTYPE &&
	    device->queue->operations->probe(device, foreign, sizeof(foreign)))
		return error_set(error, -EEXIST,
				 "%s is not a cache: it holds foreign data (%s); check the path",
				 path, foreign);
	if (first == -EPROTONOSUPPORT || second == -EPROTONOSUPPORT)
		return explain(-EPROTONOSUPPORT, path, error);
	if (first && second)
		return explain(first == -EMEDIUMTYPE ? second : first, path, error);

	bool use_copy = first || (!second && generation_of(copy) > generation_of(buffer));
	int result = superblock_decode(superblock, use_copy ? copy : buffer, SUPERBLOCK_MAX_SIZE);

	if (result)
		return explain(result, path, error);
	superblock->copy_is_newer = use_copy;
	superblock->damaged_copies = first || second;
	if (superblock->geometry.size > device->size)
		return error_set(error, -ERANGE,
				 "%s has shrunk: the cache needs %" PRIu64
				 " bytes and it has %" PRIu64 "; restore its size",
				 path, superblock->geometry.size, device->size);
	return 0;
}

int superblock_read(struct superblock *superblock, struct device *device, const char *path,
		    struct error *error)
{
	uint8_t *buffer = io_allocate(2 * SUPERBLOCK_MAX_SIZE);
	int result = buffer ? read_best_copy(superblock, device, path, buffer, error)
			    : explain(-ENOMEM, path, error);

	free(buffer);
	return result;
}

struct twin_write superblock_plan(struct device *device, void *buffer, uint32_t length,
				  bool copy_is_newer)
{
	return (struct twin_write){
		.device = device,
		.offsets = { copy_is_newer ? 0 : SUPERBLOCK_COPY_OFFSET,
			     copy_is_newer ? SUPERBLOCK_COPY_OFFSET : 0 },
		.buffer = buffer,
		.length = length,
	};
}

int superblock_write(struct superblock *superblock, struct device *device)
{
	uint8_t *buffer = io_allocate(SUPERBLOCK_MAX_SIZE);

	if (!buffer)
		return -ENOMEM;
	superblock->generation++;

	struct twin_write twin = superblock_plan(
		device, buffer, superblock_encode(superblock, buffer), superblock->copy_is_newer);
	int result = twin_run(&twin);

	free(buffer);
	return result;
}
