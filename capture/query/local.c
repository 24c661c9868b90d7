#include "capture/query/local.h"

#include <errno.h>

#include "capture/index/node.h"
#include "common/macros.h"

/* A stream change is answered even if the recorder's volume stays away. */
#define CHANGE_TIMEOUT_MS 30000

static int local_search(struct archive *archive, const struct archive_query *query,
			struct archive_cursor **cursor, struct error *error)
{
	return search_start(local_archive_of(archive), query, cursor, error);
}

static int local_ask(struct archive *archive, const struct archive_question *question,
		     json_t **answer, struct error *error)
{
	struct local_archive *local = local_archive_of(archive);

	switch (question->kind) {
	case ASK_COUNT:
		return answer_count(local, question, answer, error);
	case ASK_TOP:
		return answer_top(local, question, answer, error);
	case ASK_TIMELINE:
		return answer_timeline(local, question, answer, error);
	case ASK_FLOWS:
		return answer_flows(local, question, answer, error);
	case ASK_STATUS:
		return answer_status(local, answer, error);
	}
	return error_set(error, -EINVAL, "unknown kind of question");
}

static int local_change_stream(struct archive *archive, const struct archive_stream_change *change,
			       struct error *error)
{
	struct local_archive *local = local_archive_of(archive);
	struct archive_writer *writer = local->readers.writer;
	int result = 0;

	if (writer) {
		result = archive_writer_change_stream(writer, change, error);
		return result ? result
			      : streamfs_sync(archive_writer_volume(writer), CHANGE_TIMEOUT_MS,
					      error);
	}
	result = archive_writer_open(&local->readers.location,
				     &(struct streamfs_writer_options){ 0 }, &writer, error);
	if (result)
		return result;
	result = archive_writer_change_stream(writer, change, error);

	int closed = archive_writer_close(writer, result ? NULL : error);

	return result ? result : closed;
}

static void local_close(struct archive *archive)
{
	struct local_archive *local = local_archive_of(archive);

	reader_pool_close(&local->readers);
	free(local);
}

static const struct archive_operations operations = { local_search, local_ask, local_change_stream,
						      local_close, store_start };

struct local_archive *local_archive_of(struct archive *archive)
{
	return archive->operations == &operations
		       ? CONTAINER_OF(archive, struct local_archive, archive)
		       : NULL;
}

static int create(const struct local_archive *settings, struct archive **archive,
		  struct error *error)
{
	struct local_archive *local = malloc(sizeof(*local));
	int result;

	if (!local)
		return no_memory(error);
	*local = *settings;
	local->archive.operations = &operations;
	result = reader_pool_open(&local->readers, error);
	if (result)
		local_close(&local->archive);
	else
		*archive = &local->archive;
	return result;
}

int archive_open(const struct streamfs_location *location, struct archive **archive,
		 struct error *error)
{
	return create(&(struct local_archive){ .readers.location = *location }, archive, error);
}

int archive_attach(struct archive_writer *writer, const struct archive_recorder *recorder,
		   struct archive **archive, struct error *error)
{
	struct local_archive settings = { .readers.writer = writer };

	if (recorder)
		settings.recorder = *recorder;
	return create(&settings, archive, error);
}
