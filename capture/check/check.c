#include "capture/check/check.h"

#include <errno.h>

#include "capture/check/verify.h"
#include "capture/control/control.h"
#include "capture/index/node.h"
#include "capture/query/local.h"
#include "common/macros.h"

struct loss {
	char stream[STREAMFS_NAME_SIZE];
	struct totals totals; /* its packets, as far as the index knows them */
};

struct archive_check {
	const struct streamfs_location *location;
	const struct archive_check_options *options;
	uint64_t done; /* the volume is read twice, and this counts both passes */
	uint64_t total;
	struct array losses;
	json_t *damage;
	json_t *streams;
	bool out_of_memory;
	bool index_faulty;
	struct error repair_problem;
};

static void note_finding(void *context, const struct streamfs_finding *finding)
{
	struct archive_check *check = context;
	struct loss loss = { .totals = { finding->min_time, finding->max_time, 0, 0 } };

	if (!finding->lost)
		json_array_append_new(check->damage, json_string(finding->text));
	/* A lost record of the index matters only if it is in use, which the second pass finds. */
	if (!finding->lost || finding->lane == LANE_INDEX)
		return;
	snprintf(loss.stream, sizeof(loss.stream), "%s", finding->stream ? finding->stream : "");
	check->out_of_memory |= !array_append(&check->losses, &loss, sizeof(loss));
}

static void show_progress(const struct archive_check *check)
{
	if (check->options->progress)
		check->options->progress(check->options->context, MIN(check->done, check->total),
					 check->total);
}

static void note_first_pass(void *context, uint64_t done, uint64_t total)
{
	struct archive_check *check = context;

	check->done = done;
	check->total = 2 * total;
	show_progress(check);
}

static void note_second_pass(void *context, uint32_t bytes)
{
	struct archive_check *check = context;

	check->done += bytes;
	show_progress(check);
}

static void count_loss(struct archive_check *check, const char *stream, const struct totals *chunk)
{
	struct loss *losses = check->losses.data;
	struct loss added = { .totals = *chunk };

	for (size_t i = 0; i < ARRAY_COUNT(&check->losses, *losses); i++) {
		if (!strcmp(losses[i].stream, stream) &&
		    losses[i].totals.min_time <= chunk->min_time &&
		    losses[i].totals.max_time >= chunk->max_time) {
			losses[i].totals.packets += chunk->packets;
			return;
		}
	}
	snprintf(added.stream, sizeof(added.stream), "%s", stream);
	check->out_of_memory |= !array_append(&check->losses, &added, sizeof(added));
}

/* Any writer catches up with a lagging index, so a change of nothing is enough for that. */
static int repair_index(struct archive_check *check, const char *stream, bool rebuild,
			struct error *error)
{
	struct archive_stream_change change = { .action = rebuild ? STREAM_REINDEX : STREAM_SET,
						.name = stream };
	struct archive *archive;
	int result = archive_find(check->location, &archive, error);

	if (result)
		return result;
	if (rebuild || local_archive_of(archive))
		result = archive_change_stream(archive, &change, error);
	else
		result = -EBUSY;
	archive_close(archive);
	return result;
}

/* Repairs it if that is wanted, and returns the word for its state. */
static const char *index_state(struct archive_check *check, const struct stream_view *stream,
			       bool faulty)
{
	const char *name = stream->stream.settings.name;
	bool repair = check->options->repair;

	if (faulty && repair && !repair_index(check, name, true, &check->repair_problem))
		return "rebuilt";
	check->index_faulty |= faulty;
	if (faulty)
		return "damaged";
	if (!stream->has_rest)
		return "sound";
	return repair && !repair_index(check, name, false, NULL) ? "completed" : "lagging";
}

static int check_stream(struct archive_check *check, struct archive_view *view,
			struct stream_view *stream, struct error *error)
{
	struct verification found = { .progress = note_second_pass, .context = check };
	const char *name = stream->stream.settings.name;
	int result = view_load(view, stream, error);

	if (!result)
		result = verify_stream(view, stream, &found, error);
	for (size_t i = 0; i < ARRAY_COUNT(&found.lost, struct totals); i++)
		count_loss(check, name, (const struct totals *)found.lost.data + i);
	array_free(&found.lost);
	if (result)
		return result;

	json_t *json =
		json_pack("{ss sI ss so?}", "name", name, "packets", (json_int_t)found.packets,
			  "index", index_state(check, stream, found.faulty), "problem",
			  found.faulty ? json_string(found.fault.message) : NULL);

	return json_array_append_new(check->streams, json) ? no_memory(error) : 0;
}

static int check_indexes(struct archive_check *check, struct error *error)
{
	struct streamfs_reader *reader;
	struct archive_view view;
	int result = streamfs_reader_open(check->location, &reader, error);

	if (result)
		return result;
	result = view_open(&view, reader, NULL, error);
	if (!result && view.unreadable)
		result = error_set(error, -ENOTSUP,
				   "a later release wrote this volume; check it with that");
	for (unsigned int i = 0; i < view.count && !result; i++)
		result = check_stream(check, &view, &view.streams[i], error);
	view_close(&view);
	streamfs_reader_close(reader);
	return result;
}

static json_t *describe(const struct archive_check *check,
			const struct streamfs_check_result *volume)
{
	const struct loss *loss = check->losses.data;
	const char *problem = check->repair_problem.message;
	bool repaired =
		!check->index_faulty && volume->damaged_metadata == volume->repaired_metadata;
	json_t *lost = json_array();

	for (size_t left = ARRAY_COUNT(&check->losses, *loss); left; left--, loss++)
		json_array_append_new(
			lost, json_pack("{ss so so so?}", "stream", loss->stream, "from",
					json_of_time(MAX(loss->totals.min_time, 0)), "to",
					json_of_time(MIN(loss->totals.max_time, PACKET_MAX_TIME)),
					"packets",
					loss->totals.packets
						? json_integer((json_int_t)loss->totals.packets)
						: NULL));
	return json_pack("{sb sI sI sI sO so sO so?}", "sound", repaired && !check->losses.size,
			 "bytes", (json_int_t)volume->bytes, "damaged_metadata",
			 (json_int_t)volume->damaged_metadata, "repaired_metadata",
			 (json_int_t)volume->repaired_metadata, "damage", check->damage, "lost",
			 lost, "streams", check->streams, "repair_problem",
			 !repaired && *problem ? json_string(problem) : NULL);
}

int archive_check(const struct streamfs_location *location,
		  const struct archive_check_options *options, json_t **findings,
		  struct error *error)
{
	struct archive_check check = { .location = location,
				       .options = options,
				       .damage = json_array(),
				       .streams = json_array() };
	struct streamfs_check_options settings = { options->repair, note_finding, note_first_pass,
						   &check };
	struct streamfs_check_result volume;
	struct error problem;
	int result = streamfs_check(location, &settings, &volume, &problem);

	/* A running writer prevents repairs, but not the check that came before them. */
	if (result == -EBUSY) {
		check.repair_problem = problem;
		result = 0;
	}
	if (!result)
		result = check_indexes(&check, &problem);
	if (result)
		error_set(error, result, "%s", problem.message);
	else if (check.out_of_memory || !(*findings = describe(&check, &volume)))
		result = no_memory(error);
	json_decref(check.damage);
	json_decref(check.streams);
	array_free(&check.losses);
	return result;
}
