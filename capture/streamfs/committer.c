#include "capture/streamfs/committer.h"

#include <signal.h>
#include <stdlib.h>
#include <string.h>

#include "capture/streamfs/frontier.h"

#define RETRY_INTERVAL_MS 200

struct committer {
	struct streamfs_writer *writer;
	struct streamfs_volume *volume;
	pthread_t thread;
	struct lease lease;
	bool leased; /* the lease was acquired at the start */
	struct frontier frontier;
	struct cut cut;
	bool advanced; /* the cut's scan is done; a retry must not change a root that may be stored
			*/
	unsigned int safe_root; /* the copy that is known to be durable */
	uint32_t unflushed_blocks;
};

static int flush_blocks(struct committer *committer, struct error *error)
{
	int result = volume_flush(committer->volume, committer->volume->count, error);

	if (!result) {
		committer->unflushed_blocks = 0;
		handoff_flushed(committer->writer);
	}
	return result;
}

/* One copy is always durable while the other is written. The next flush covers the second. */
static int write_roots(struct committer *committer, struct error *error)
{
	struct streamfs_volume *volume = committer->volume;
	/* Renewing early, while the disk's head is here, saves a seek later. */
	int result = lease_keep(&committer->lease, LEASE_RENEWAL_MS / 4, error);

	if (!result)
		result = volume_store_root(volume, &committer->cut.root, !committer->safe_root,
					   error);
	if (!result)
		result = volume_flush(volume, 1, error);
	if (result)
		return result;
	committer->safe_root = !committer->safe_root;
	result = lease_keep(&committer->lease, LEASE_RENEWAL_MS, error);
	if (!result)
		result = volume_store_root(volume, &committer->cut.root, !committer->safe_root,
					   error);
	if (!result && committer->cut.last)
		result = lease_release(&committer->lease, error);
	if (!result && committer->cut.last)
		result = volume_flush(volume, 1, error);
	return result;
}

static int finish_commit(struct committer *committer, struct error *error)
{
	int result = committer->advanced ? 0 : frontier_advance(&committer->frontier, error);

	committer->advanced = !result;
	if (!result)
		result = frontier_write_map(&committer->frontier, error);
	if (!result)
		result = flush_blocks(committer, error);
	if (result)
		return result;
	frontier_map_is_durable(&committer->frontier);
	result = write_roots(committer, error);
	if (!result) {
		committer->advanced = false;
		handoff_committed(committer->writer, &committer->cut);
	}
	return result;
}

/* Does the next thing, or waits for one. */
static int step(struct committer *committer, struct error *error)
{
	struct streamfs_writer *writer = committer->writer;
	struct write_batch batch = { .count = 0 };
	int64_t renewal_ms = LEASE_RENEWAL_MS - lease_age_ms(&committer->lease);
	int result = handoff_next_batch(writer, &committer->cut, &batch, renewal_ms, error);

	if (result)
		return result;
	if (!batch.count && committer->cut.pending)
		return finish_commit(committer, error);
	result = lease_keep(&committer->lease, LEASE_RENEWAL_MS, error);
	if (batch.count) {
		if (!result)
			result = volume_run(committer->volume, batch.requests, batch.count, error);
		committer->unflushed_blocks += handoff_end_batch(writer, &batch, !result);
	}
	if (!result &&
	    (batch.must_flush || committer->unflushed_blocks > writer->buffer_blocks / 4))
		result = flush_blocks(committer, error);
	return result;
}

/* Returns false once the writer has failed for good. */
static bool reconnect(struct committer *committer, int result, struct error *error)
{
	committer->unflushed_blocks = 0;
	while (result) {
		if (!handoff_offline(committer->writer, result, error))
			return false;
		poll(NULL, 0, RETRY_INTERVAL_MS);
		result = volume_reconnect(committer->volume, error);
		if (!result)
			result = lease_reacquire(&committer->lease, error);
	}
	/* The volume counts as back once a commit has gone through. */
	handoff_request_commit(committer->writer);
	return true;
}

static void *run(void *argument)
{
	struct committer *committer = argument;

	while (committer->cut.pending || !committer->cut.last) {
		struct error error;
		int result = step(committer, &error);

		if (result && !reconnect(committer, result, &error))
			break;
	}
	return NULL;
}

static int heal_labels(struct streamfs_volume *volume, struct error *error)
{
	for (unsigned int i = 0; i < volume->count * LAYOUT_COPIES; i++) {
		unsigned int device = i / LAYOUT_COPIES;
		int result = volume_label_is_intact(volume, device, i % LAYOUT_COPIES, error);

		if (result == 0)
			result = volume_write_label(volume, device, i % LAYOUT_COPIES, error);
		if (result < 0)
			return result;
	}
	return 0;
}

static int recover(struct committer *committer, struct layout_root *recovered, struct error *error)
{
	struct layout_root *root = &committer->cut.root;
	struct root_copies copies;
	int result = lease_load_root(&committer->lease, root, &copies, error);

	if (result)
		return result;
	committer->safe_root = copies.newest;
	result = heal_labels(committer->volume, error);
	/* A killed writer's last root may still be volatile, and recovery builds on it. */
	if (!result)
		result = volume_flush(committer->volume, committer->volume->count, error);
	if (!result && committer->writer->repairing)
		result = frontier_heal_map(&committer->frontier, error);
	if (!result)
		result = frontier_recover(&committer->frontier, error);
	if (result)
		return result;
	root->writer = committer->lease.mine.writer;
	root->salt = (root->salt + 1) & LAYOUT_SALT_MASK;
	root->closed = false;
	root_copy(recovered, root);
	return 0;
}

int committer_open(struct streamfs_writer *writer, struct committer **opened,
		   struct layout_root *root, struct error *error)
{
	struct committer *committer = *opened = calloc(1, sizeof(*committer));

	if (!committer)
		return out_of_memory(error);
	committer->writer = writer;
	committer->volume = &writer->volume;
	committer->frontier = (struct frontier){ .writer = writer,
						 .volume = committer->volume,
						 .lease = &committer->lease,
						 .cut = &committer->cut };
	committer->cut.freed = calloc(writer->free_target, sizeof(*committer->cut.freed));
	if (!committer->cut.freed)
		return out_of_memory(error);

	int result = lease_init(&committer->lease, committer->volume, error);

	if (!result)
		result = lease_acquire(&committer->lease, error);
	committer->leased = !result;
	return result ? result : recover(committer, root, error);
}

static int start_thread(struct committer *committer, struct error *error)
{
	sigset_t all;
	sigset_t before;

	/* Signals are the program's business, and a lost connection must not raise one. */
	sigfillset(&all);
	pthread_sigmask(SIG_SETMASK, &all, &before);

	int result = -pthread_create(&committer->thread, NULL, run, committer);

	pthread_sigmask(SIG_SETMASK, &before, NULL);
	if (result)
		return error_set(error, result, "cannot start a thread: %s", strerror(-result));
	pthread_setname_np(committer->thread, "streamfs");
	return 0;
}

int committer_start(struct committer *committer, struct error *error)
{
	int result;

	handoff_request_commit(committer->writer);
	do
		result = step(committer, error);
	while (!result && committer->cut.pending);
	return result ? result : start_thread(committer, error);
}

void committer_join(struct committer *committer)
{
	pthread_join(committer->thread, NULL);
}

void committer_destroy(struct committer *committer, int failure)
{
	if (!committer)
		return;
	if (failure && failure != -EBUSY && committer->leased &&
	    lease_age_ms(&committer->lease) < LEASE_EXPIRY_MS / 2)
		lease_release(&committer->lease, &(struct error){ 0 });
	frontier_destroy(&committer->frontier);
	free(committer->cut.entries);
	free(committer->cut.freed);
	free(committer);
}
