/* Opening and closing the writer. */
#include <signal.h>

#include "capture/writer/state.h"
#include "common/clock.h"
#include "common/huge_pages.h"

static int start_indexer(struct archive_writer *writer, struct error *error)
{
	sigset_t all;
	sigset_t before;
	int result;

	sigfillset(&all);
	pthread_sigmask(SIG_SETMASK, &all, &before);
	result = -pthread_create(&writer->indexer, NULL, indexer_run, writer);
	pthread_sigmask(SIG_SETMASK, &before, NULL);
	if (result)
		return error_set(error, result, "cannot start the indexer: %s", strerror(-result));
	pthread_setname_np(writer->indexer, "indexer");
	return 0;
}

static int destroy(struct archive_writer *writer, struct error *error)
{
	int result = 0;

	if (writer->reader)
		streamfs_reader_close(writer->reader);
	if (writer->volume)
		result = streamfs_writer_close(writer->volume, error);
	while (writer->streams) {
		struct writer_stream *stream = writer->streams;

		writer->streams = stream->next;
		stream_free(stream);
	}
	sealer_free(&writer->sealer);
	tree_destroy(writer->buffer_tree);
	huge_pages_free(writer->buffer.bytes, BUFFER_SIZE);
	pthread_cond_destroy(&writer->work);
	pthread_cond_destroy(&writer->drained);
	pthread_mutex_destroy(&writer->lock);
	pthread_mutex_destroy(&writer->node_lock);
	free(writer);
	return result;
}

int archive_writer_open(const struct streamfs_location *location,
			const struct streamfs_writer_options *options,
			struct archive_writer **opened, struct error *error)
{
	struct streamfs_writer_options chosen = *options;
	struct archive_writer *writer = calloc(1, sizeof(*writer));
	int result;

	if (!writer)
		return no_memory(error);
	if (!chosen.commit_interval_ms)
		chosen.commit_interval_ms = ARCHIVE_COMMIT_INTERVAL_MS;
	writer->live = options->live;
	/* It is held for about the copy of a chunk, which is shorter than a sleep and a waking. */
	writer->lock = (pthread_mutex_t)PTHREAD_ADAPTIVE_MUTEX_INITIALIZER_NP;
	pthread_mutex_init(&writer->node_lock, NULL);
	pthread_cond_init(&writer->work, NULL);
	pthread_cond_init(&writer->drained, NULL);
	writer->buffer.bytes = huge_pages_alloc(BUFFER_SIZE);
	writer->buffer_tree = tree_create(&tree_standard_indexer, LEAVES_REFERENCES);
	if (writer->buffer.bytes && writer->buffer_tree)
		result = streamfs_writer_open(location, &chosen, &writer->volume, error);
	else
		result = no_memory(error);
	if (!result) {
		streamfs_writer_info(writer->volume, &writer->info);
		result = writer_load_streams(writer, error);
	}
	if (!result)
		result = start_indexer(writer, error);
	if (result)
		destroy(writer, NULL);
	else
		*opened = writer;
	return result;
}

int archive_writer_close(struct archive_writer *writer, struct error *error)
{
	pthread_mutex_lock(&writer->lock);
	writer->closing_ns = clock_monotonic_ns();
	pthread_cond_signal(&writer->work);
	pthread_mutex_unlock(&writer->lock);
	pthread_join(writer->indexer, NULL);
	return destroy(writer, error);
}

struct streamfs_writer *archive_writer_volume(struct archive_writer *writer)
{
	return writer->volume;
}
