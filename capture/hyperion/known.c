#include "capture/hyperion/known.h"

#include <string.h>
#include <xxhash.h>

#include "common/clock.h"
#include "common/macros.h"

uint64_t known_packet_hash(const struct packet *packet)
{
	const uint64_t facts[] = { packet->time, packet->wire_length, packet->link_type };

	return XXH3_64bits_withSeed(packet->data, packet->captured_length,
				    XXH3_64bits(facts, sizeof(facts)));
}

static struct archive_cursor *search(struct archive *archive, const char *stream, int64_t from,
				     int64_t to)
{
	struct archive_cursor *cursor;
	struct archive_query query;
	struct error error;

	archive_query_init(&query);
	query.streams = stream;
	query.from = from;
	query.to = to;
	return archive_search(archive, &query, &cursor, &error) ? NULL : cursor;
}

/* Reads up to `limit` packets, and stops after the one with this hash. */
static bool seek(struct archive_cursor *cursor, uint64_t hash, uint64_t limit,
		 struct packet_origin *origin)
{
	struct packet packet;
	struct error error;

	while (cursor && limit-- && archive_cursor_next(cursor, &packet, origin, &error) > 0)
		if (known_packet_hash(&packet) == hash)
			return true;
	return false;
}

/* One stored copy must not stand for two in the file. */
static bool seek_copies(struct archive_cursor *cursor, uint64_t hash, uint64_t copies,
			struct packet_origin *origin)
{
	while (copies && seek(cursor, hash, UINT64_MAX, origin))
		copies--;
	return !copies;
}

/* A NULL stream is any. Copies the name of the one that has it. */
static bool is_stored(struct known_prefix *known, const char *stream, const struct packet *packet,
		      char name[STREAMFS_NAME_SIZE])
{
	struct archive_cursor *cursor =
		search(known->archive, stream, packet->time, packet->time + 1);
	struct packet_origin origin = { .stream = "" };
	bool found = seek_copies(cursor, known->last_hash, known->copies, &origin);

	if (found && name)
		snprintf(name, STREAMFS_NAME_SIZE, "%s", origin.stream);
	if (cursor)
		archive_cursor_close(cursor);
	return found;
}

static void close_cursor(struct known_prefix *known)
{
	if (known->cursor)
		archive_cursor_close(known->cursor);
	known->cursor = NULL;
}

static bool find_place(struct known_prefix *known, const struct packet *packet, uint64_t hash)
{
	/* Files are not quite in order. Reaching back twice as far each time keeps this rare. */
	int64_t margin =
		known->packets && packet->time < known->from ? known->from - packet->time : 0;

	close_cursor(known);
	if (!is_stored(known, known->stream, packet, NULL))
		return false;
	known->from = MAX(packet->time - margin, (int64_t)NS_PER_SECOND) - (int64_t)NS_PER_SECOND;
	known->cursor = search(known->archive, known->stream, known->from, INT64_MAX);
	return seek_copies(known->cursor, hash, known->copies, NULL);
}

bool known_prefix_has(struct known_prefix *known, const struct packet *packet)
{
	if (known->ended)
		return false;

	uint64_t hash = known_packet_hash(packet);

	known->copies = hash == known->last_hash ? known->copies + 1 : 1;
	known->last_hash = hash;
	if (seek(known->cursor, hash, 1, NULL) || find_place(known, packet, hash)) {
		known->packets++;
		return true;
	}
	if (!known->packets)
		is_stored(known, NULL, packet, known->other_stream);
	known_prefix_end(known);
	return false;
}

void known_prefix_end(struct known_prefix *known)
{
	close_cursor(known);
	known->ended = true;
}
