#include "backing/metadata/recovery.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/param.h>

#include "backing/metadata/populate.h"
#include "backing/metadata/ring.h"

struct journal_replay {
	struct recovery *recovery;
	const struct geometry *geometry;
	struct map *map;
	struct ring ring;
	uint8_t *block;
	struct populator populator;
	int mend; /* RING_MEND, or 0 if read-only */

	uint64_t confirmed, last;  /* the tail lies after the one, up to the other */
	uint64_t confirmed_swept;  /* by the confirmed pages; 0 if some of them may be lost */
	uint16_t confirmed_deltas; /* at the tail's start */
	uint32_t *touched;	   /* slots that the tail may have changed */
	size_t touched_count;
	uint32_t *uneven; /* slots whose write reached only one member */
	size_t uneven_count;
	bool must_rewrite; /* the map differs from the journal beyond those */
};

static void note_mark(struct journal_replay *replay, const struct page_header *header)
{
	if (header->durable > replay->confirmed) {
		replay->confirmed = header->durable;
		replay->confirmed_deltas = 0;
	}
	if (header->durable == replay->confirmed)
		replay->confirmed_deltas = MAX(replay->confirmed_deltas, header->durable_deltas);
}

/* Samples the ring, so that finding its end does not mean reading all of it. */
static void find_confirmed_page(struct journal_replay *replay)
{
	struct page_header header;

	replay->confirmed = replay->recovery->superblock->journal_floor;
	for (unsigned int i = 0; i < ring_draft_count(&replay->ring); i++)
		if (ring_read_draft(&replay->ring, i, &header))
			note_mark(replay, &header);
	for (uint64_t place = 1; place <= replay->geometry->journal_pages;
	     place += replay->geometry->unflushed_pages)
		if (ring_read(&replay->ring, place, 0, RING_ANY_LAP, &header))
			note_mark(replay, &header);
}

/* A gap is the torn end of the journal, unless a page beyond it confirms it: then it is damage.
 */
static bool is_confirmed(struct journal_replay *replay, uint64_t gap)
{
	struct page_header header;

	for (uint64_t ahead = 1; ahead <= 2 * (uint64_t)replay->geometry->unflushed_pages; ahead++)
		if (ring_read(&replay->ring, gap + ahead, 0, RING_AHEAD, &header))
			note_mark(replay, &header);
	return replay->confirmed >= gap;
}

static void find_end(struct journal_replay *replay)
{
	struct page_header header;
	uint32_t epoch = 0;

	find_confirmed_page(replay);
	for (uint64_t sequence = MAX(replay->confirmed, 1);; sequence++) {
		if (ring_read(&replay->ring, sequence, epoch, RING_AHEAD | RING_BOTH, &header)) {
			epoch = header.epoch;
			note_mark(replay, &header);
			if (!(header.flags & PAGE_CORRECTS))
				replay->last = sequence;
		} else if (sequence > replay->confirmed && !is_confirmed(replay, sequence)) {
			break;
		}
	}
	replay->last = MAX(replay->last, replay->confirmed);
}

/* The last page from which the confirmed pages still sweep every slot. */
static uint64_t find_start(struct journal_replay *replay)
{
	uint64_t low =
		replay->confirmed - MIN(replay->confirmed - 1, replay->geometry->sweep_pages - 1);
	uint64_t high = replay->confirmed;
	struct page_header header;

	if (!ring_read(&replay->ring, high, 0, 0, &header))
		return low;

	uint64_t end = header.swept + PAGE_SWEEP(header.deltas);

	replay->confirmed_swept = replay->recovery->options->salvage ? 0 : end;
	while (low < high) {
		uint64_t middle = low + (high - low + 1) / 2;

		if (ring_read(&replay->ring, middle, 0, 0, &header) &&
		    header.swept + replay->map->slots <= end)
			low = middle;
		else
			high = middle - 1;
	}
	return low;
}

/* Whether this page or a later confirmed one sweeps the slot. The page's sweep begins at `first`.
 */
static bool is_yet_to_sweep(const struct journal_replay *replay, const struct page_header *header,
			    uint32_t first, uint32_t slot)
{
	uint32_t distance = slot >= first ? slot - first : slot + (replay->map->slots - first);

	return header->swept + distance < replay->confirmed_swept;
}

static void apply_deltas(struct journal_replay *replay, const void *page,
			 const struct page_header *header, uint32_t first)
{
	struct map *map = replay->map;
	struct delta deltas[PAGE_MAX_DELTAS];
	uint64_t keys[PAGE_MAX_DELTAS];

	for (unsigned int i = 0; i < header->deltas; i++) {
		deltas[i] = page_delta(page, i);
		keys[i] = deltas[i].entry.key;
		if (!is_yet_to_sweep(replay, header, first, deltas[i].slot))
			__builtin_prefetch(&map->entries[deltas[i].slot]);
	}
	map_prefetch(map, keys, header->deltas);
	for (unsigned int i = 0; i < header->deltas; i++) {
		const struct delta *delta = &deltas[i];

		/* The sweep will have the last word, but not on the slot that the key has left. */
		if (!is_yet_to_sweep(replay, header, first, delta->slot))
			map_set(map, delta->slot, &delta->entry, true);
		else if (entry_is_live(&delta->entry))
			map_clear(map, map_find(map, keys[i]));
	}
}

static void apply_page(struct journal_replay *replay, const void *page,
		       const struct page_header *header)
{
	struct map *map = replay->map;
	struct entry swept[PAGE_SWEEP(0)];
	uint32_t count = PAGE_SWEEP(header->deltas);
	uint32_t slot = header->swept % map->slots;

	apply_deltas(replay, page, header, slot);
	page_swept_entries(page, swept);
	if (entry_is_live(&swept[0]))
		populate_ahead(&replay->populator, map, slot);
	/* Only deltas move a key, so a sweep needs no lookups unless some of them may be lost. */
	map_set_run(map, slot, swept, count, replay->recovery->options->salvage);
}

/* A bit for each member whose slot has the checksum, of which only the bits in `mask` count. */
static unsigned int holders(struct journal_replay *replay, uint32_t slot, uint64_t key,
			    uint64_t checksum, uint64_t mask)
{
	const struct recovery *recovery = replay->recovery;
	unsigned int found = 0;

	for (unsigned int i = 0; i < recovery->member_count; i++)
		if (!device_read(recovery->members[i], geometry_slot_offset(replay->geometry, slot),
				 replay->block, CACHE_BLOCK_SIZE) &&
		    !((block_checksum(replay->ring.seed, key, replay->block) ^ checksum) & mask))
			found |= 1u << i;
	return found;
}

static unsigned int entry_holders(struct journal_replay *replay, uint32_t slot)
{
	const struct entry *entry = &replay->map->entries[slot];

	return holders(replay, slot, entry->key, entry->checksum, UINT32_MAX);
}

static bool is_uneven(const struct journal_replay *replay, unsigned int found)
{
	return found && found != (1u << replay->recovery->member_count) - 1;
}

/* Only after the whole tail, in which a slot may have been used twice. */
static void level_slots(struct journal_replay *replay)
{
	struct device *const *members = replay->recovery->members;

	for (size_t i = 0; i < replay->uneven_count; i++) {
		uint32_t slot = replay->uneven[i];
		uint64_t offset = geometry_slot_offset(replay->geometry, slot);

		if (slot >= replay->map->touched || !entry_is_live(&replay->map->entries[slot]))
			continue;

		unsigned int found = entry_holders(replay, slot);
		unsigned int source = found == 2;

		if (is_uneven(replay, found) &&
		    !device_read(members[source], offset, replay->block, CACHE_BLOCK_SIZE) &&
		    device_write(members[!source], offset, replay->block, CACHE_BLOCK_SIZE))
			replay->ring.refused = members[!source];
	}
}

static void apply_tail_delta(struct journal_replay *replay, const struct delta *delta,
			     bool confirmed)
{
	struct map *map = replay->map;
	uint32_t current = map_find(map, delta->entry.key);
	bool holds;

	replay->touched[replay->touched_count++] = delta->slot;
	if (current != NO_SLOT && current != delta->slot)
		replay->touched[replay->touched_count++] = current;

	if (delta->with_data) {
		unsigned int found =
			holders(replay, delta->slot, delta->entry.key, delta->checksum, UINT64_MAX);

		if (is_uneven(replay, found))
			replay->uneven[replay->uneven_count++] = delta->slot;
		holds = found || confirmed;
		replay->recovery->torn_blocks += !holds;
	} else {
		holds = current == delta->slot &&
			map->entries[current].checksum == delta->entry.checksum;
	}
	if (holds)
		map_set(map, delta->slot, &delta->entry, true);
	else if (!entry_is_dirty(&delta->entry))
		map_clear(map, current); /* the delta still proves that the disk has the block */
}

/* Only the deltas: a tail page's sweep may describe writes that did not land. */
static void apply_tail_page(struct journal_replay *replay, const void *page,
			    const struct page_header *header)
{
	bool first = header->sequence == replay->confirmed + 1;

	for (unsigned int i = 0; i < header->deltas; i++) {
		struct delta delta = page_delta(page, i);

		apply_tail_delta(replay, &delta, first && i < replay->confirmed_deltas);
	}
}

/* The longest draft of the page after the last. One from before `least_epoch` is a leftover. */
static void replay_draft(struct journal_replay *replay, uint32_t least_epoch)
{
	unsigned int best = 0, deltas = 0;
	struct page_header header;
	const void *draft = NULL;

	for (unsigned int i = 0; i < ring_draft_count(&replay->ring); i++) {
		if (!ring_read_draft(&replay->ring, i, &header) || header.epoch < least_epoch ||
		    header.sequence != replay->last + 1 || header.deltas <= deltas)
			continue;
		best = i;
		deltas = header.deltas;
	}
	if (deltas)
		draft = ring_read_draft(&replay->ring, best, &header);
	if (draft)
		apply_tail_page(replay, draft, &header);
	if ((deltas && !draft) ||
	    (replay->last == replay->confirmed && deltas < replay->confirmed_deltas))
		replay->recovery->lost_pages++;
}

/* Needless, unless pages turn out to be lost: then an older sweep may fill their gap. */
static void replay_older_pages(struct journal_replay *replay, uint64_t start)
{
	uint64_t sequence = start - MIN(start - 1, replay->geometry->journal_pages);
	struct page_header header;
	uint32_t epoch = 0;

	for (; sequence < start; sequence++) {
		const void *page = ring_read(&replay->ring, sequence, epoch, RING_AHEAD, &header);

		if (page) {
			epoch = header.epoch;
			apply_page(replay, page, &header);
		}
	}
}

static void replay_pages(struct journal_replay *replay)
{
	struct recovery *recovery = replay->recovery;
	uint64_t start = replay->confirmed ? find_start(replay) : 1;
	uint32_t epoch = 0;

	if (recovery->options->salvage)
		replay_older_pages(replay, start);
	for (uint64_t sequence = start; sequence <= replay->last; sequence++) {
		/* The second copy lags, so near the end its pages are missing, not damaged. */
		bool recent =
			sequence + JOURNAL_BUFFERED_PAGES + replay->geometry->unflushed_pages >
			replay->last;
		int flags = RING_AHEAD | replay->mend;
		struct page_header header;

		if (recent || recovery->options->check_metadata)
			flags |= RING_BOTH;
		replay->ring.mended = 0;

		const void *page = ring_read(&replay->ring, sequence, epoch, flags, &header);

		if (!recent || sequence <= recovery->superblock->journal_floor)
			recovery->mended_pages += replay->ring.mended;
		if (!page) {
			recovery->lost_pages++;
			continue;
		}
		epoch = header.epoch;
		recovery->head.swept = header.swept + PAGE_SWEEP(header.deltas);
		if (sequence <= replay->confirmed)
			apply_page(replay, page, &header);
		else
			apply_tail_page(replay, page, &header);
	}
	replay_draft(replay, epoch);
	recovery->head.sequence = replay->last;
}

static void report_loss(const struct recovery *recovery, uint64_t key)
{
	const struct volume_record *volume = &recovery->superblock->volumes[key_volume(key)];
	char message[512];

	if (!recovery->options->log)
		return;
	snprintf(message, sizeof(message),
		 "%s: the 4096 bytes at offset %" PRIu64 " go back to what the disk holds",
		 blob_text(&volume->fields[RECORD_PATH]), key_block(key) * CACHE_BLOCK_SIZE);
	recovery->options->log(recovery->options->log_context, message);
}

/* With pages lost, a clean block may be stale, and a dirty one's slot may have been reused. */
static bool is_worth_salvaging(struct journal_replay *replay, uint32_t slot)
{
	const struct entry *entry = &replay->map->entries[slot];

	if (!entry_is_dirty(entry))
		return false;
	if (entry->state == BLOCK_DAMAGED || entry_holders(replay, slot))
		return true;
	report_loss(replay->recovery, entry->key);
	return false;
}

/* How many blocks from the start of each volume may be cached, clean and dirty. */
static void find_limits(const struct superblock *superblock, uint64_t limits[][2])
{
	for (int number = 0; number < CACHE_MAX_VOLUMES; number++) {
		const struct volume_record *volume = &superblock->volumes[number];

		if (!volume->used || volume->stale)
			continue;
		limits[number][true] = howmany(volume->size, CACHE_BLOCK_SIZE);
		limits[number][false] = volume->copies_stale ? 0 : limits[number][true];
	}
}

static void drop_unusable(struct journal_replay *replay)
{
	uint64_t limits[1 << (TAG_KEY_BITS - TAG_BLOCK_BITS)][2] = { 0 };
	bool salvages = replay->recovery->lost_pages > 0;
	struct map *map = replay->map;

	find_limits(replay->recovery->superblock, limits);
	replay->must_rewrite = salvages;
	for (uint32_t slot = 0; slot < map->touched; slot++) {
		const struct entry *entry = &map->entries[slot];

		if (!entry_is_live(entry))
			continue;
		/* Every opening drops a tentative block, so the journal need not hear of it. */
		if (entry->state == BLOCK_TENTATIVE) {
			map_clear(map, slot);
		} else if (key_block(entry->key) >=
				   limits[key_volume(entry->key)][entry_is_dirty(entry)] ||
			   (salvages && !is_worth_salvaging(replay, slot))) {
			map_clear(map, slot);
			replay->must_rewrite = true;
		}
	}
}

/* Appends the page that is being built in `block`, and begins the next. */
static int append_page(struct journal_replay *replay, uint16_t flags)
{
	struct journal_head *head = &replay->recovery->head;
	struct page_header header = {
		.sequence = ++head->sequence,
		.durable = replay->confirmed,
		.epoch = replay->recovery->superblock->epoch,
		.flags = flags,
	};

	head->swept += page_sweep(replay->block, replay->map, head->swept);
	page_stamp(replay->block, &header, replay->ring.seed);

	int result = ring_append(&replay->ring, header.sequence, replay->block);

	page_begin(replay->block);
	return result;
}

static int make_durable(struct journal_replay *replay)
{
	replay->confirmed = replay->recovery->head.sequence;
	return ring_sync(&replay->ring);
}

/* The tail will be confirmed from now on, so what did not hold in it must be taken back. */
static int correct_tail(struct journal_replay *replay)
{
	int result = 0;

	page_begin(replay->block);
	for (size_t i = 0; i < replay->touched_count && !result; i++) {
		uint32_t slot = replay->touched[i];
		struct delta delta = { .slot = slot, .entry = replay->map->entries[slot] };

		page_add_delta(replay->block, &delta);
		if (page_delta_count(replay->block) == PAGE_MAX_DELTAS ||
		    i + 1 == replay->touched_count)
			result = append_page(replay, PAGE_CORRECTS);
	}
	if (!result)
		result = make_durable(replay);
	if (!result)
		result = append_page(replay, 0);
	return result ? result : make_durable(replay);
}

/* After a whole sweep and a page that confirms it, nothing older is ever read again. */
static int rewrite(struct journal_replay *replay)
{
	const struct journal_head *head = &replay->recovery->head;
	uint64_t end = head->swept + replay->map->slots;
	int result = 0;

	while (!result && head->swept < end) {
		result = append_page(replay, 0);
		if (!result &&
		    head->sequence - replay->confirmed == replay->geometry->unflushed_pages)
			result = make_durable(replay);
	}
	if (!result)
		result = make_durable(replay);
	if (!result)
		result = append_page(replay, 0);
	return result ? result : make_durable(replay);
}

static int start_epoch(struct journal_replay *replay)
{
	struct superblock *superblock = replay->recovery->superblock;

	superblock->epoch++;

	int result = superblock_write(superblock, replay->recovery->device);

	if (!result)
		result = correct_tail(replay);
	if (!result && replay->must_rewrite)
		result = rewrite(replay);
	return result;
}

static int recover(struct journal_replay *replay)
{
	struct recovery *recovery = replay->recovery;

	find_end(replay);
	if (replay->last - replay->confirmed > replay->geometry->unflushed_pages) {
		recovery->lost_pages++;
		replay->last = replay->confirmed;
	}

	size_t tail_deltas = (replay->last + 1 - replay->confirmed) * PAGE_MAX_DELTAS;

	replay->touched = calloc(2 * tail_deltas, sizeof(uint32_t));
	replay->uneven = calloc(tail_deltas, sizeof(uint32_t));
	if (!replay->touched || !replay->uneven)
		return -ENOMEM;
	replay_pages(replay);
	if (recovery->lost_pages && !recovery->options->salvage)
		return -EUCLEAN;
	drop_unusable(replay);
	if (recovery->options->read_only)
		return 0;
	level_slots(replay);
	if (replay->ring.refused && recovery->member_count > 1) {
		recovery->unfit = replay->ring.refused;
		return -EREMOTEIO;
	}

	int result = recovery->commit(recovery->context);

	return result ? result : start_epoch(replay);
}

static bool has_kept_up(struct journal_replay *replay, unsigned int member)
{
	for (uint64_t sequence = replay->confirmed; sequence <= replay->last; sequence++)
		if (ring_member_has(&replay->ring, member, sequence))
			return true;
	return false;
}

/* A page is confirmed only once both members have flushed it, so one without it is an old image. */
static int compare_members(struct journal_replay *replay)
{
	find_end(replay);

	bool first = has_kept_up(replay, 0);

	if (replay->confirmed && first != has_kept_up(replay, 1))
		replay->recovery->unfit = replay->recovery->members[first];
	return 0;
}

static int with_replay(struct recovery *recovery, int (*work)(struct journal_replay *replay))
{
	struct journal_replay replay = {
		.recovery = recovery,
		.geometry = &recovery->superblock->geometry,
		.map = recovery->map,
		.block = io_allocate(CACHE_BLOCK_SIZE),
		.mend = recovery->options->read_only ? 0 : RING_MEND,
	};
	int result = ring_init(&replay.ring, recovery->device, recovery->members,
			       recovery->member_count, recovery->superblock);

	if (!result)
		result = replay.block ? work(&replay) : -ENOMEM;
	populate_end(&replay.populator);
	ring_destroy(&replay.ring);
	free(replay.touched);
	free(replay.uneven);
	free(replay.block);
	return result;
}

int recovery_compare_members(struct recovery *recovery)
{
	return recovery->member_count > 1 ? with_replay(recovery, compare_members) : 0;
}

int recovery_run(struct recovery *recovery)
{
	return with_replay(recovery, recover);
}
