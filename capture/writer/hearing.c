/* Keeps in a stream's note how far its interface was heard. */
#include <stdio.h>

#include "capture/writer/state.h"
#include "common/clock.h"
#include "common/macros.h"

static bool is_later_part(const struct archive_feed *feed)
{
	return strchr(feed->stream->settings.name, ARCHIVE_PART_MARK);
}

void feed_store_note(struct archive_feed *feed, bool closing)
{
	struct stream_note *note = &feed->stream->note;

	pthread_mutex_lock(&feed->writer->lock);
	/* A commit must never call a time heard without holding its packets and its gaps. */
	if (feed->heard && !feed_has_waiting_gap(feed)) {
		note->heard_until =
			feed->limit ? MIN(feed->heard, feed->totals.min_time) : feed->heard;
		if (closing && is_later_part(feed))
			note->heard_until = 0;
	}
	note->flags &= ~(NOTE_RECORDING | NOTE_LINK_DOWN);
	if (feed->heard && !closing)
		note->flags |= NOTE_RECORDING | (feed->link_down ? NOTE_LINK_DOWN : 0);
	writer_store_note(feed->writer, feed->stream);
	pthread_mutex_unlock(&feed->writer->lock);
	feed->note_changed = false;
	feed->note_stored_ns = clock_monotonic_ns();
}

void archive_feed_listen(struct archive_feed *feed, int64_t since)
{
	struct stream_note *note = &feed->stream->note;

	pthread_mutex_lock(&feed->writer->lock);

	int64_t last_heard = note->heard_until;

	if (!last_heard) {
		note->heard_from = feed->stream->stored_chunks || is_later_part(feed) ? 0 : since;
		note->heard_until = since;
	}
	/* The clock may have been set back. */
	note->heard_from = MIN(note->heard_from, since);
	pthread_mutex_unlock(&feed->writer->lock);
	if (last_heard && last_heard < since)
		archive_feed_gap(feed, GAP_NOT_RECORDED, last_heard, since - 1, 0);
	feed->heard = since;
	archive_feed_flush(feed);
	feed_store_note(feed, false);
}

static bool find_abandoned_part(struct archive_writer *writer, const char *whole,
				char name[STREAMFS_NAME_SIZE])
{
	char after[STREAMFS_NAME_SIZE];

	/* In the order of their names, so that one which cannot be ended is passed over. */
	memcpy(after, name, sizeof(after));
	*name = '\0';
	pthread_mutex_lock(&writer->lock);
	for (const struct writer_stream *part = writer->streams; part; part = part->next)
		if (!part->removed && !part->feed && part->note.heard_until &&
		    archive_stream_is_part_of(part->settings.name, whole, strlen(whole)) &&
		    strcmp(part->settings.name, after) > 0 &&
		    (!*name || strcmp(part->settings.name, name) < 0))
			memcpy(name, part->settings.name, STREAMFS_NAME_SIZE);
	pthread_mutex_unlock(&writer->lock);
	return *name;
}

void archive_writer_end_parts(struct archive_writer *writer, const char *name, int64_t time)
{
	char part[STREAMFS_NAME_SIZE];
	struct archive_feed *feed;

	snprintf(part, sizeof(part), "%s", name);
	while (find_abandoned_part(writer, name, part))
		if (!archive_feed_open(writer, part, &feed, NULL)) {
			archive_feed_listen(feed, time);
			archive_feed_close(feed);
		}
}

void archive_feed_heard(struct archive_feed *feed, int64_t until)
{
	if (feed->link_down)
		return;
	feed->heard = until;
	feed->note_changed = true;
}

void archive_feed_link_down(struct archive_feed *feed)
{
	feed->link_down = true;
	archive_feed_flush(feed);
	feed_store_note(feed, false);
}

void archive_feed_link_up(struct archive_feed *feed, int64_t time)
{
	archive_feed_gap(feed, GAP_LINK_DOWN, feed->heard, time, 0);
	feed->heard = time;
	feed->link_down = false;
	archive_feed_flush(feed);
	feed_store_note(feed, false);
}
