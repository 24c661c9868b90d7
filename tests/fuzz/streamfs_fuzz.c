/*
 * Each input is a list of edits to a small wrapped volume, which is then read, checked and written.
 * Edited structures get good checksums, or no input would get past them.
 */
#include <stdlib.h>
#include <string.h>

#include "capture/streamfs/map.h"
#include "common/cursor.h"
#include "tests/support/volatile_disks.h"

#define BLOCK STREAMFS_MIN_BLOCK_SIZE
#define DEVICE_SIZE (LAYOUT_MAP_OFFSET + 25 * BLOCK)
#define MAX_EDITS 16

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static struct volatile_disks *disks;
static uint8_t *pristine;
static struct layout_label label;
static struct layout_root root;
static struct streamfs_handle handle;
static uint8_t payload[BLOCK];

static void require(bool condition)
{
	if (!condition)
		abort();
}

static void make_volume(void)
{
	struct streamfs_stream_settings settings = { .name = "a", .guarantee = BLOCK, .lanes = 2 };
	struct streamfs_format_options options = { .block_size = BLOCK };
	struct streamfs_writer *writer;
	uint32_t streams[2];

	disks = volatile_disks_new(1, DEVICE_SIZE);
	require(!streamfs_format(&disks->location, &options, NULL) &&
		!streamfs_writer_open(&disks->location, NULL, &writer, NULL));
	for (int i = 0; i < 2; i++, settings.name[0]++)
		require(!streamfs_stream_add(writer, &settings, &streams[i], NULL));
	for (int i = 0; i < 100; i++) {
		struct streamfs_record record = { .length = 5000, .min_time = i, .max_time = i };

		require(!streamfs_write(writer, streams[i % 2], i % 7 == 0, &record, payload));
		handle = record.handle;
	}
	pristine = malloc(DEVICE_SIZE);
	require(!streamfs_writer_close(writer, NULL) && pristine);
	memcpy(pristine, disks->bytes[0], DEVICE_SIZE);
	require(!layout_decode_label(pristine, LAYOUT_SECTOR, &label));
}

static void overwrite(void *structure, size_t size, struct cursor *input)
{
	size_t offset = cursor_le16(input) % size;
	size_t length = cursor_u8(input) % 8 + 1;
	const uint8_t *bytes = cursor_take(input, length);

	if (bytes)
		memcpy((uint8_t *)structure + offset, bytes,
		       length < size - offset ? length : size - offset);
}

static void edit_root(uint8_t *disk, struct cursor *input, size_t start, size_t size)
{
	if (layout_decode_root(&label, disk + LAYOUT_ROOT_OFFSET(0), sizeof(root), &root))
		return;
	overwrite((uint8_t *)&root + start, size, input);
	for (unsigned int copy = 0; copy < LAYOUT_COPIES && root.slots <= STREAMFS_MAX_STREAMS;
	     copy++)
		layout_encode_root(&label, &root, disk + LAYOUT_ROOT_OFFSET(copy));
}

static void edit_map(uint8_t *disk, struct cursor *input)
{
	struct layout_entry entries[LAYOUT_SECTOR_ENTRIES];
	unsigned int number = cursor_u8(input) % 2;
	uint8_t *sector = disk + LAYOUT_MAP_OFFSET + number * LAYOUT_SECTOR;

	if (layout_decode_map_sector(&label, number, sector, LAYOUT_SECTOR, entries))
		return;
	overwrite(entries, sizeof(entries), input);
	layout_encode_map_sector(&label, number, entries, sector);
}

static void edit(uint8_t *disk, struct cursor *input)
{
	struct layout_label edited = label;

	switch (cursor_u8(input) % 7) {
	case 0:
		overwrite(&edited, offsetof(struct layout_label, reserved), input);
		layout_encode_label(&edited, disk);
		break;
	case 1:
		edit_root(disk, input, 0, offsetof(struct layout_root, reserved));
		break;
	case 2:
		edit_root(disk, input, offsetof(struct layout_root, streams),
			  2 * sizeof(root.streams[0]));
		break;
	case 3:
		edit_map(disk, input);
		break;
	case 4:
		overwrite(disk + LAYOUT_MAP_OFFSET, 2 * LAYOUT_SECTOR, input);
		break;
	case 5:
		overwrite(disk + label.data_offset + cursor_u8(input) % label.device_blocks * BLOCK,
			  BLOCK, input);
		break;
	default:
		overwrite(&handle, sizeof(handle), input);
	}
}

static void read_volume(void)
{
	struct streamfs_reader *reader;
	struct streamfs_check_result result;
	uint8_t bytes[64];

	if (streamfs_reader_open(&disks->location, &reader, NULL))
		return;
	if (streamfs_read(reader, handle, 1000, sizeof(bytes), bytes, NULL) == 0)
		require(memcmp(bytes, payload, sizeof(bytes)) == 0);
	streamfs_reader_close(reader);
	streamfs_check(&disks->location, &(struct streamfs_check_options){ 0 }, &result, NULL);
}

static void write_volume(void)
{
	struct streamfs_writer *writer;
	struct streamfs_stream stream;

	if (streamfs_writer_open(&disks->location, NULL, &writer, NULL))
		return;
	for (int i = 0; i < 6 && !streamfs_stream_find(writer, "a", &stream); i++)
		streamfs_write(writer, stream.id, i % 2,
			       &(struct streamfs_record){ .length = 9000 }, payload);
	streamfs_writer_close(writer, NULL);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	struct cursor input = cursor_over(data, size);
	struct layout_lease lease;

	if (!disks)
		make_volume();

	struct streamfs_handle original = handle;

	layout_decode_lease(&label, data, size, &lease);
	layout_decode_root(&label, data, size, &root);
	memcpy(disks->bytes[0], pristine, DEVICE_SIZE);
	for (int i = 0; i < MAX_EDITS && input.left; i++)
		edit(disks->bytes[0], &input);
	read_volume();
	write_volume();
	handle = original;
	return 0;
}
