#include "backing/core/invariant.h"
#include "backing/metadata/journal.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/param.h>

/* While this many writes are out, deltas gather in the open page and share the next one. */
#define PAGE_WRITES_IN_FLIGHT 2
/* Fewer deltas than this get no draft while another is being written. */
#define DRAFT_BATCH 16
#define COPY_BATCH (JOURNAL_BUFFERED_PAGES / 2)
#define SWEEP_BATCH (JOURNAL_BUFFERED_PAGES / 8)
#define FLUSH_INTERVAL_NS NS_PER_SECOND

static struct buffered_page *state_of(struct journal *journal, uint64_t sequence)
{
	return &journal->pages[sequence % JOURNAL_BUFFERED_PAGES];
}

static uint8_t *bytes_of(const struct journal *journal, uint64_t sequence)
{
	return journal->buffer + sequence % JOURNAL_BUFFERED_PAGES * PAGE_BYTES;
}

static void open_page(struct journal *journal, uint64_t sequence)
{
	journal->open = sequence;
	state_of(journal, sequence)->written = false;
	page_begin(bytes_of(journal, sequence));
}

int journal_init(struct journal *journal, struct device *device,
		 const struct superblock *superblock, const struct map *map,
		 const struct journal_head *head)
{
	*journal = (struct journal){
		.device = device,
		.geometry = &superblock->geometry,
		.map = map,
		.seed = superblock_seed(superblock),
		.epoch = superblock->epoch,
		.submitted = head->sequence,
		.written = head->sequence,
		.completed = head->sequence,
		.durable = head->sequence,
		.copied = head->sequence,
		.swept = head->swept,
		.buffer = io_allocate(JOURNAL_BUFFERED_PAGES * PAGE_BYTES),
	};
	if (!journal->buffer || drafts_init(&journal->drafts))
		return -ENOMEM;
	open_page(journal, head->sequence + 1);
	return 0;
}

void journal_destroy(struct journal *journal)
{
	free(journal->buffer);
	drafts_destroy(&journal->drafts);
}

/* Room means that the open page could be sealed, and another opened. */
bool journal_has_room(const struct journal *journal)
{
	return journal->error ||
	       journal->open - MIN(journal->copied, journal->completed) < JOURNAL_BUFFERED_PAGES;
}

static void seal(struct journal *journal)
{
	state_of(journal, journal->open)->end = journal->position;
	journal->swept +=
		page_sweep(bytes_of(journal, journal->open), journal->map, journal->swept);
	open_page(journal, journal->open + 1);
}

uint64_t journal_append(struct journal *journal, const struct delta *delta)
{
	uint64_t sequence = journal->open;
	uint8_t *page = bytes_of(journal, sequence);

	if (journal->error)
		return sequence;
	page_add_delta(page, delta);
	journal->position++;
	state_of(journal, sequence)->data_writes += delta->with_data;
	journal->last_with_deltas = sequence;
	if (page_delta_count(page) == PAGE_MAX_DELTAS)
		seal(journal);
	return sequence;
}

static void note_completed(struct journal *journal)
{
	while (journal->completed < journal->written &&
	       !state_of(journal, journal->completed + 1)->data_writes)
		journal->completed++;
}

static void note_written(struct journal *journal)
{
	uint64_t end = 0;

	while (journal->written < journal->submitted &&
	       state_of(journal, journal->written + 1)->written)
		end = state_of(journal, ++journal->written)->end;
	drafts_note_progress(&journal->drafts, journal->written, end);
	note_completed(journal);
}

void journal_data_written(struct journal *journal, uint64_t sequence)
{
	if (journal->error)
		return;
	state_of(journal, sequence)->data_writes--;
	note_completed(journal);
}

bool journal_await_logged(struct journal *journal, uint64_t position)
{
	journal->wanted_logged = MAX(journal->wanted_logged, position);
	return journal->drafts.written >= position;
}

bool journal_await_flush(struct journal *journal, uint64_t flush)
{
	journal->flush_wanted |= flush > journal->flushes;
	return !journal->error && flush <= journal->flushes - journal->flushing;
}

static bool await_written(struct journal *journal, uint64_t sequence)
{
	journal->wanted_written = MAX(journal->wanted_written, sequence);
	return journal->written >= sequence;
}

bool journal_await_completed(struct journal *journal, uint64_t sequence)
{
	return await_written(journal, sequence) && journal->completed >= sequence;
}

bool journal_await_durable(struct journal *journal, uint64_t sequence)
{
	if (journal_await_completed(journal, sequence) && sequence > journal->durable &&
	    sequence > journal->flushing_to)
		journal->flush_wanted = true;
	return journal->durable >= sequence;
}

bool journal_await_rest(struct journal *journal)
{
	if (!journal_await_durable(journal, journal->last_with_deltas))
		return false;
	if (journal->confirmed < journal->last_with_deltas) {
		if (journal->submitted + 1 == journal->open)
			await_written(journal, journal->open);
		return false;
	}
	journal->copy_wanted = true;
	return journal->copied + 1 == journal->open &&
	       journal_await_durable(journal, journal->copied);
}

bool journal_await_swept(struct journal *journal, uint64_t sequence)
{
	/* A few at a time, so that writes find room. */
	uint64_t last = MIN(sequence, journal->written + SWEEP_BATCH);

	while (journal->open <= last && !journal->error && journal_has_room(journal))
		seal(journal);
	return journal_await_durable(journal, sequence);
}

bool journal_is_idle(const struct journal *journal)
{
	return !journal->page_writes && !journal->flushing && !journal->copying;
}

static bool succeeded(struct journal *journal, int result)
{
	if (!journal->error)
		journal->error = result;
	return !journal->error;
}

static void pages_written(struct io *io, int result)
{
	struct journal *journal = io->context;
	struct buffered_page *first = (struct buffered_page *)io;

	journal->page_writes--;
	if (!succeeded(journal, result))
		return;
	for (uint64_t i = 0; i < io->length / PAGE_BYTES; i++)
		first[i].written = true;
	note_written(journal);
}

static void draft_written(struct io *io, int result)
{
	struct journal *journal = io->context;

	journal->page_writes--;
	if (!succeeded(journal, result))
		return;
	((struct draft *)io)->writing = false;
	note_written(journal);
}

static void copy_written(struct io *io, int result)
{
	struct journal *journal = io->context;

	journal->copying = false;
	if (succeeded(journal, result))
		journal->copied += io->length / PAGE_BYTES;
}

static void flushed(struct io *io, int result)
{
	struct journal *journal = io->context;

	journal->flushing = false;
	if (!succeeded(journal, result))
		return;
	journal->durable = journal->flushing_to;
	journal->durable_deltas = journal->flushing_deltas;
	journal->drafts.flushed = journal->drafts.flushing;
}

static struct page_header header_for(const struct journal *journal, uint64_t sequence)
{
	return (struct page_header){
		.sequence = sequence,
		.durable = journal->durable,
		.durable_deltas = journal->durable_deltas,
		.epoch = journal->epoch,
	};
}

/* As many of the pages from first to last as lie side by side, in memory and on the SSD. */
static struct io page_run(struct journal *journal, uint64_t first, uint64_t last, bool copy)
{
	uint64_t count = MIN(last - first + 1, geometry_pages_to_wrap(journal->geometry, first));

	count = MIN(count, JOURNAL_BUFFERED_PAGES - first % JOURNAL_BUFFERED_PAGES);
	return (struct io){
		.device = journal->device,
		.operation = IO_WRITE,
		.offset = geometry_page_offset(journal->geometry, first, copy),
		.length = count * PAGE_BYTES,
		.buffer = bytes_of(journal, first),
		.done = copy ? copy_written : pages_written,
		.context = journal,
	};
}

static void write_pages(struct journal *journal)
{
	/* Invariant 5: further ahead, a page would overwrite one that recovery may need. */
	uint64_t last =
		MIN(journal->open - 1, journal->durable + journal->geometry->unflushed_pages);

	while (journal->submitted < last) {
		struct io *io = &state_of(journal, journal->submitted + 1)->io;

		*io = page_run(journal, journal->submitted + 1, last, false);
		for (uint64_t i = 0; i < io->length / PAGE_BYTES; i++) {
			struct page_header header = header_for(journal, ++journal->submitted);

			page_stamp(bytes_of(journal, header.sequence), &header, journal->seed);
		}
		journal->confirmed = journal->durable;
		INVARIANT(5, journal->submitted - journal->durable <=
				     journal->geometry->unflushed_pages);
		journal->page_writes++;
		io_start(io);
	}
}

/* Logs the deltas of the open page that a write waits for, by a draft or by having it sealed. */
static void log_open_page(struct journal *journal)
{
	const uint8_t *page = bytes_of(journal, journal->open);
	uint64_t submitted =
		MAX(journal->position - page_delta_count(page), journal->drafts.submitted);
	uint64_t waiting = journal->position - submitted;

	if (journal->wanted_logged <= submitted || journal->wanted_written >= journal->open ||
	    journal->page_writes >= (waiting < DRAFT_BATCH ? 1 : PAGE_WRITES_IN_FLIGHT) ||
	    journal->open > journal->durable + journal->geometry->unflushed_pages)
		return;
	/* The next such batch would overflow the page, and need both it and a draft. */
	if (page_delta_count(page) + waiting > PAGE_MAX_DELTAS) {
		await_written(journal, journal->open);
		return;
	}

	struct page_header header = header_for(journal, journal->open);
	struct draft *draft =
		drafts_make(&journal->drafts, page, journal->position, &header, journal->seed);

	if (!draft)
		return;
	draft->io.device = journal->device;
	draft->io.operation = IO_WRITE;
	draft->io.done = draft_written;
	draft->io.context = journal;
	journal->page_writes++;
	io_start(&draft->io);
}

static void write_copy(struct journal *journal)
{
	uint64_t behind = journal->written - journal->copied;

	if (journal->copying)
		return;
	if (!behind)
		journal->copy_wanted = false;
	if (behind < COPY_BATCH && !journal->copy_wanted)
		return;
	journal->copying = true;
	journal->copy_io = page_run(journal, journal->copied + 1, journal->written, true);
	io_start(&journal->copy_io);
}

/* How many deltas after the completed pages are known to be logged, and to have their data. */
static uint16_t completed_deltas(struct journal *journal)
{
	uint64_t start = journal->position - page_delta_count(bytes_of(journal, journal->open));

	if (journal->completed + 1 == journal->open &&
	    !state_of(journal, journal->open)->data_writes)
		return journal->drafts.written - start;
	return journal->completed == journal->durable ? journal->durable_deltas : 0;
}

static void flush(struct journal *journal)
{
	bool due = journal->completed - journal->durable >= journal->geometry->unflushed_pages / 2;

	if (journal->flushing || journal->flushes_held || !(due || journal->flush_wanted))
		return;
	journal->flush_wanted = false;
	journal->flushing = true;
	journal->flushes++;
	journal->flushing_to = journal->completed;
	journal->flushing_deltas = completed_deltas(journal);
	journal->drafts.flushing = journal->drafts.written;
	journal->flush_io = (struct io){
		.device = journal->device,
		.operation = IO_FLUSH,
		.done = flushed,
		.context = journal,
	};
	io_start(&journal->flush_io);
}

void journal_advance(struct journal *journal)
{
	if (journal->error)
		return;
	journal_await_durable(journal, journal->wanted_durable);
	write_pages(journal);
	log_open_page(journal);
	if (journal->wanted_written >= journal->open && journal->submitted + 1 == journal->open &&
	    journal->page_writes < PAGE_WRITES_IN_FLIGHT && journal_has_room(journal)) {
		seal(journal);
		write_pages(journal);
	}
	flush(journal);
	write_copy(journal);
}

void journal_tick(struct journal *journal, uint64_t now_ns)
{
	journal_await_logged(journal, journal->position);
	if (now_ns - journal->flushed_ns >= FLUSH_INTERVAL_NS) {
		journal->flushed_ns = now_ns;
		journal->copy_wanted = true;
		journal->wanted_durable = MAX(journal->last_with_deltas, journal->written);
	}
	/* Once a page confirms them, damage to the last writes cannot pass for a torn tail. */
	if (journal->durable >= journal->last_with_deltas &&
	    journal->confirmed < journal->last_with_deltas)
		journal_await_rest(journal);
}
