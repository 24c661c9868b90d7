/* Encodes, decodes and validates the structures of layout.h. No I/O. */
#include "capture/streamfs/layout.h"

#include <endian.h>
#include <errno.h>
#include <string.h>
#include <xxhash.h>
/* This makes the same calls choose the processor's widest vectors at run time. */
#if defined(__x86_64__) && __has_include(<xxh_x86dispatch.h>)
#include <xxh_x86dispatch.h>
#endif

#include "capture/streamfs/geometry.h"
#include "common/bytes.h"

/* Each converts in either direction, and compiles to nothing on a little-endian machine. */
#define SWAP16(field) ((field) = le16toh(field))
#define SWAP32(field) ((field) = le32toh(field))
#define SWAP64(field) ((field) = le64toh(field))

#define CHECKSUM_SIZE 8U
/* Far beyond any real count, and far enough from overflow for all arithmetic. */
#define MAX_COUNTER (1ULL << 62)

enum structure {
	STRUCTURE_LEASE = 1,
	STRUCTURE_ROOT,
	STRUCTURE_MAP,
	STRUCTURE_BLOCK,
};

static uint64_t seed_for(const struct layout_label *label, enum structure kind, uint64_t number)
{
	return label->secret ^ ((uint64_t)kind << 56) ^ number;
}

/* Copies out a structure whose last field is the checksum of the others. */
static void seal(void *bytes, const void *structure, size_t size, uint64_t seed)
{
	size_t covered = size - CHECKSUM_SIZE;

	memcpy(bytes, structure, covered);
	store_le64((uint8_t *)bytes + covered, XXH3_64bits_withSeed(bytes, covered, seed));
}

static bool unseal(void *structure, size_t size, const void *bytes, size_t length, uint64_t seed)
{
	size_t covered = size - CHECKSUM_SIZE;

	if (length < size)
		return false;
	memcpy(structure, bytes, size);
	return load_le64((const uint8_t *)bytes + covered) ==
	       XXH3_64bits_withSeed(bytes, covered, seed);
}

static void swap_label(struct layout_label *label)
{
	SWAP32(label->version);
	SWAP32(label->block_size);
	SWAP64(label->secret);
	SWAP64(label->data_offset);
	SWAP32(label->device_blocks);
	SWAP32(label->region_blocks);
	SWAP32(label->device_count);
	SWAP32(label->device_index);
}

int layout_decode_label(const void *bytes, size_t length, struct layout_label *label)
{
	if (length < sizeof(*label) || memcmp(bytes, LAYOUT_MAGIC, sizeof(label->magic)) != 0)
		return -ENODATA;
	if (!unseal(label, sizeof(*label), bytes, length, 0))
		return -EBADMSG;
	swap_label(label);
	if (label->version > LAYOUT_VERSION)
		return -EPROTONOSUPPORT;
	return label->version && geometry_is_sane(label) ? 0 : -EBADMSG;
}

void layout_encode_label(const struct layout_label *label, void *sector)
{
	struct layout_label stored = *label;

	swap_label(&stored);
	seal(sector, &stored, sizeof(stored), 0);
}

static void swap_lease(struct layout_lease *lease)
{
	SWAP64(lease->writer);
	SWAP64(lease->heartbeat);
	SWAP64(lease->pid_namespace);
	SWAP64(lease->process_start);
	SWAP32(lease->pid);
}

int layout_decode_lease(const struct layout_label *label, const void *bytes, size_t length,
			struct layout_lease *lease)
{
	if (!unseal(lease, sizeof(*lease), bytes, length, seed_for(label, STRUCTURE_LEASE, 0)))
		return -EBADMSG;
	swap_lease(lease);
	if (lease->state > LEASE_HELD || !memchr(lease->boot, 0, sizeof(lease->boot)) ||
	    !memchr(lease->host, 0, sizeof(lease->host)))
		return -EBADMSG;
	return 0;
}

void layout_encode_lease(const struct layout_label *label, const struct layout_lease *lease,
			 void *sector)
{
	struct layout_lease stored = *lease;

	swap_lease(&stored);
	seal(sector, &stored, sizeof(stored), seed_for(label, STRUCTURE_LEASE, 0));
}

static void swap_entry(struct layout_entry *entry)
{
	SWAP64(entry->sequence);
	SWAP64(entry->min_time);
	SWAP64(entry->max_time);
	SWAP32(entry->span);
	SWAP32(entry->used);
	SWAP32(entry->records);
	SWAP16(entry->salt);
}

static bool entry_is_sane(const struct layout_label *label, const struct layout_entry *entry)
{
	return entry->used <= label->block_size && entry->used % LAYOUT_RECORD_ALIGNMENT == 0 &&
	       (!entry->used || entry->used >= LAYOUT_BLOCK_HEADER) &&
	       entry->sequence < MAX_COUNTER && entry->salt <= LAYOUT_SALT_MASK &&
	       (entry->lane < STREAMFS_LANES || entry->lane == LAYOUT_LANE_UNKNOWN);
}

static void swap_stream(struct layout_stream *stream)
{
	SWAP32(stream->id);
	SWAP32(stream->lane_count);
	SWAP64(stream->guarantee);
	SWAP64(stream->first_sequence);
	SWAP64(stream->next_sequence);
	SWAP64(stream->expired_time);
	for (struct layout_lane *lane = stream->lanes; lane < stream->lanes + STREAMFS_LANES;
	     lane++) {
		SWAP64(lane->tail);
		SWAP64(lane->records);
		SWAP64(lane->bytes);
		SWAP64(lane->blocks);
		SWAP64(lane->last.place);
		SWAP64(lane->last.identity);
		SWAP32(lane->head_block);
		swap_entry(&lane->head);
	}
}

static void swap_root(struct layout_root *root, uint32_t slots)
{
	SWAP64(root->commit);
	SWAP64(root->commit_time);
	SWAP64(root->writer);
	SWAP64(root->frontier);
	SWAP64(root->scanned);
	SWAP64(root->sequence_floor);
	SWAP32(root->slots);
	SWAP32(root->streams_added);
	SWAP16(root->salt);
	for (unsigned int i = 0; i < LAYOUT_SUMMARIES; i++) {
		SWAP64(root->summaries[i].min_time);
		SWAP64(root->summaries[i].max_time);
		SWAP64(root->summaries[i].lanes);
	}
	for (uint32_t slot = 0; slot < slots; slot++)
		swap_stream(&root->streams[slot]);
}

static bool stream_is_sane(const struct layout_label *label, const struct layout_stream *stream,
			   unsigned int slot)
{
	if ((stream->id & 0xff) != slot || !stream->lane_count ||
	    stream->lane_count > STREAMFS_LANES || stream->next_sequence >= MAX_COUNTER ||
	    stream->guarantee >= MAX_COUNTER || !memchr(stream->name, 0, sizeof(stream->name)))
		return false;
	for (unsigned int i = 0; i < STREAMFS_LANES; i++) {
		const struct layout_lane *lane = &stream->lanes[i];

		if (lane->tail > stream->next_sequence || !entry_is_sane(label, &lane->head) ||
		    lane->head_block >= geometry_blocks(label))
			return false;
		if (lane->head.used && (lane->head.slot != slot || lane->head.lane != i ||
					lane->head.sequence >= stream->next_sequence))
			return false;
	}
	return true;
}

static bool root_is_sane(const struct layout_label *label, const struct layout_root *root)
{
	if (root->commit >= MAX_COUNTER || root->scanned >= MAX_COUNTER ||
	    root->sequence_floor >= MAX_COUNTER || root->frontier > root->scanned ||
	    root->scanned - root->frontier > geometry_blocks(label))
		return false;
	for (uint32_t slot = 0; slot < root->slots; slot++)
		if (root->streams[slot].id && !stream_is_sane(label, &root->streams[slot], slot))
			return false;
	return true;
}

static uint32_t peek_slots(const void *sector)
{
	return load_le32((const uint8_t *)sector + offsetof(struct layout_root, slots));
}

size_t layout_peek_root_size(const void *sector)
{
	uint32_t slots = peek_slots(sector);

	return layout_root_size(slots <= STREAMFS_MAX_STREAMS ? slots : 0);
}

static uint64_t root_checksum(const struct layout_label *label, const uint8_t *bytes, size_t size)
{
	return XXH3_64bits_withSeed(bytes + CHECKSUM_SIZE, size - CHECKSUM_SIZE,
				    seed_for(label, STRUCTURE_ROOT, 0));
}

int layout_decode_root(const struct layout_label *label, const void *bytes, size_t length,
		       struct layout_root *root)
{
	if (length < LAYOUT_SECTOR || peek_slots(bytes) > STREAMFS_MAX_STREAMS)
		return -EBADMSG;

	size_t size = layout_peek_root_size(bytes);

	if (length < size || load_le64(bytes) != root_checksum(label, bytes, size))
		return -EBADMSG;
	memcpy(root, bytes, size);
	swap_root(root, peek_slots(bytes));
	return root_is_sane(label, root) ? 0 : -EBADMSG;
}

size_t layout_encode_root(const struct layout_label *label, const struct layout_root *root,
			  void *bytes)
{
	size_t size = layout_root_size(root->slots);

	memcpy(bytes, root, size);
	swap_root(bytes, root->slots);
	store_le64(bytes, root_checksum(label, bytes, size));
	return size;
}

int layout_decode_map_sector(const struct layout_label *label, uint64_t number, const void *bytes,
			     size_t length, struct layout_entry entries[LAYOUT_SECTOR_ENTRIES])
{
	struct layout_map_sector sector;

	if (!unseal(&sector, sizeof(sector), bytes, length, seed_for(label, STRUCTURE_MAP, number)))
		return -EBADMSG;
	for (unsigned int i = 0; i < LAYOUT_SECTOR_ENTRIES; i++) {
		swap_entry(&sector.entries[i]);
		if (!entry_is_sane(label, &sector.entries[i]))
			return -EBADMSG;
	}
	memcpy(entries, sector.entries, sizeof(sector.entries));
	return 0;
}

void layout_encode_map_sector(const struct layout_label *label, uint64_t number,
			      const struct layout_entry entries[LAYOUT_SECTOR_ENTRIES],
			      void *sector)
{
	struct layout_map_sector stored = { 0 };

	memcpy(stored.entries, entries, sizeof(stored.entries));
	for (unsigned int i = 0; i < LAYOUT_SECTOR_ENTRIES; i++)
		swap_entry(&stored.entries[i]);
	seal(sector, &stored, sizeof(stored), seed_for(label, STRUCTURE_MAP, number));
}

int layout_decode_block_header(const struct layout_label *label, uint32_t block, const void *bytes,
			       size_t length, struct layout_entry *entry)
{
	struct layout_block_header header;

	if (!unseal(&header, sizeof(header), bytes, length,
		    seed_for(label, STRUCTURE_BLOCK, block)))
		return -EBADMSG;
	*entry = (struct layout_entry){
		.sequence = le64toh(header.sequence),
		.min_time = INT64_MAX,
		.max_time = INT64_MIN,
		.used = LAYOUT_BLOCK_HEADER,
		.salt = le16toh(header.salt),
		.slot = header.slot,
		.lane = header.lane,
	};
	return header.lane < STREAMFS_LANES && entry_is_sane(label, entry) ? 0 : -EBADMSG;
}

void layout_encode_block_header(const struct layout_label *label, uint32_t block,
				const struct layout_entry *entry, void *bytes)
{
	struct layout_block_header header = {
		.sequence = htole64(entry->sequence),
		.salt = htole16(entry->salt),
		.slot = entry->slot,
		.lane = entry->lane,
	};

	seal(bytes, &header, sizeof(header), seed_for(label, STRUCTURE_BLOCK, block));
}

/*
 * From the low bit up.
 * place:    block 32, offset / 16 19, slot 8, lane 2, the salt's high 3
 * identity: sequence 32, length 23, the salt's low 9
 */
struct streamfs_handle layout_handle_at(uint32_t block, const struct layout_entry *entry,
					uint32_t offset, uint32_t length)
{
	return (struct streamfs_handle){
		.place = block | (uint64_t)(offset / LAYOUT_RECORD_ALIGNMENT) << 32 |
			 (uint64_t)entry->slot << 51 | (uint64_t)entry->lane << 59 |
			 (uint64_t)(entry->salt >> 9) << 61,
		.identity = (uint32_t)entry->sequence | (uint64_t)length << 32 |
			    (uint64_t)entry->salt << 55,
	};
}

struct layout_address layout_unpack_handle(struct streamfs_handle handle)
{
	return (struct layout_address){
		.block = (uint32_t)handle.place,
		.offset = (handle.place >> 32 & 0x7ffff) * LAYOUT_RECORD_ALIGNMENT,
		.slot = handle.place >> 51 & 0xff,
		.lane = handle.place >> 59 & 3,
		.sequence = (uint32_t)handle.identity,
		.length = handle.identity >> 32 & 0x7fffff,
		.salt = (handle.place >> 61) << 9 | handle.identity >> 55,
	};
}

void streamfs_handle_encode(struct streamfs_handle handle, uint8_t bytes[STREAMFS_HANDLE_SIZE])
{
	store_le64(bytes, handle.place);
	store_le64(bytes + 8, handle.identity);
}

struct streamfs_handle streamfs_handle_decode(const uint8_t bytes[STREAMFS_HANDLE_SIZE])
{
	return (struct streamfs_handle){ load_le64(bytes), load_le64(bytes + 8) };
}

uint32_t streamfs_handle_length(struct streamfs_handle handle)
{
	return layout_unpack_handle(handle).length;
}

int streamfs_handle_compare(struct streamfs_handle first, struct streamfs_handle second)
{
	struct layout_address one = layout_unpack_handle(first);
	struct layout_address other = layout_unpack_handle(second);

	if (one.sequence != other.sequence)
		return (int32_t)(one.sequence - other.sequence) < 0 ? -1 : 1;
	return (one.offset > other.offset) - (one.offset < other.offset);
}

uint32_t layout_checksums_offset(uint32_t length)
{
	return LAYOUT_RECORD_HEADER + layout_round_up(length, CHECKSUM_SIZE);
}

uint32_t layout_record_size(uint32_t length)
{
	uint32_t pieces = (length + STREAMFS_PIECE_SIZE - 1) / STREAMFS_PIECE_SIZE;

	return layout_round_up(layout_checksums_offset(length) + pieces * CHECKSUM_SIZE,
			       LAYOUT_RECORD_ALIGNMENT);
}

uint32_t layout_record_room(uint32_t space)
{
	if (space <= LAYOUT_RECORD_HEADER)
		return 0;
	space -= LAYOUT_RECORD_HEADER;

	uint32_t pieces = space / (STREAMFS_PIECE_SIZE + CHECKSUM_SIZE);
	uint32_t rest = space % (STREAMFS_PIECE_SIZE + CHECKSUM_SIZE);

	return pieces * STREAMFS_PIECE_SIZE + (rest > CHECKSUM_SIZE ? rest - CHECKSUM_SIZE : 0);
}

static uint64_t record_seed(const struct layout_label *label, struct streamfs_handle handle)
{
	uint8_t bytes[STREAMFS_HANDLE_SIZE];

	streamfs_handle_encode(handle, bytes);
	return XXH3_64bits_withSeed(bytes, sizeof(bytes), label->secret);
}

/* The seed is added afterwards because a seeded XXH3 first derives a whole key, on every call. */
static uint64_t piece_checksum(uint64_t seed, uint32_t piece, const uint8_t *bytes, uint32_t left)
{
	return XXH3_64bits(bytes, left < STREAMFS_PIECE_SIZE ? left : STREAMFS_PIECE_SIZE) ^
	       (seed + piece * 0x9e3779b97f4a7c15ULL);
}

void layout_seal_record(const struct layout_label *label, const struct streamfs_record *record,
			uint8_t *start)
{
	uint64_t seed = record_seed(label, record->handle);
	uint8_t *payload = start + LAYOUT_RECORD_HEADER;
	uint8_t *checksum = start + layout_checksums_offset(record->length);
	struct layout_record_header header = {
		.length = htole32(record->length),
		.type = htole32(record->type),
		.min_time = htole64(record->min_time),
		.max_time = htole64(record->max_time),
	};

	seal(start, &header, sizeof(header), seed);
	memset(payload + record->length, 0, checksum - (payload + record->length));
	for (uint32_t at = 0; at < record->length; at += STREAMFS_PIECE_SIZE) {
		store_le64(checksum, piece_checksum(seed, at / STREAMFS_PIECE_SIZE, payload + at,
						    record->length - at));
		checksum += CHECKSUM_SIZE;
	}
	memset(checksum, 0, start + layout_record_size(record->length) - checksum);
}

int layout_decode_record_header(const struct layout_label *label, uint32_t block,
				const struct layout_entry *entry, uint32_t offset,
				const void *bytes, size_t length, struct streamfs_record *record)
{
	struct layout_record_header header;

	if (length < sizeof(header))
		return -EBADMSG;
	memcpy(&header, bytes, sizeof(header));

	uint32_t payload = le32toh(header.length);

	if (!payload || payload >= label->block_size ||
	    offset + layout_record_size(payload) > entry->used)
		return -EBADMSG;

	struct streamfs_handle handle = layout_handle_at(block, entry, offset, payload);

	if (!unseal(&header, sizeof(header), bytes, length, record_seed(label, handle)))
		return -EBADMSG;
	*record = (struct streamfs_record){
		.handle = handle,
		.length = payload,
		.type = le32toh(header.type),
		.min_time = (int64_t)le64toh(header.min_time),
		.max_time = (int64_t)le64toh(header.max_time),
	};
	return 0;
}

bool layout_verify_pieces(const struct layout_label *label, struct streamfs_handle handle,
			  uint32_t first, const uint8_t *bytes, uint32_t length,
			  const uint8_t *checksums)
{
	uint64_t seed = record_seed(label, handle);

	for (uint32_t at = 0; at < length; at += STREAMFS_PIECE_SIZE) {
		if (load_le64(checksums) != piece_checksum(seed, first++, bytes + at, length - at))
			return false;
		checksums += CHECKSUM_SIZE;
	}
	return true;
}
