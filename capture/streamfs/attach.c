/* What the writer offers to readers in its own process. */
#include <stdlib.h>
#include <string.h>

#include "capture/streamfs/writer.h"

int writer_snapshot(struct streamfs_writer *writer, struct layout_root *root,
		    struct placed_entry **entries, size_t *count)
{
	size_t blocks = 0;

	pthread_mutex_lock(&writer->lock);
	for (struct open_block *block = writer->oldest; block; block = block->next)
		blocks++;

	struct placed_entry *copy = calloc(blocks + 1, sizeof(*copy));

	if (copy) {
		*entries = copy;
		*count = blocks;
		for (struct open_block *block = writer->oldest; block; block = block->next)
			*copy++ = (struct placed_entry){ block->number, block->entry };
		root_copy(root, &writer->root);
	}
	pthread_mutex_unlock(&writer->lock);
	return copy ? 0 : -ENOMEM;
}

void writer_copy_root(struct streamfs_writer *writer, struct layout_root *root)
{
	pthread_mutex_lock(&writer->lock);
	root_copy(root, &writer->root);
	pthread_mutex_unlock(&writer->lock);
}

bool writer_copy_block(struct streamfs_writer *writer, uint32_t block, uint32_t sequence,
		       uint32_t offset, uint32_t length, uint8_t *bytes)
{
	pthread_mutex_lock(&writer->lock);

	const struct open_block *found = writer->oldest;

	while (found && (found->number != block || (uint32_t)found->entry.sequence != sequence))
		found = found->next;

	bool in_memory = found && found->bytes;
	uint32_t copied = 0;

	if (in_memory && offset < found->entry.used) {
		copied = found->entry.used - offset < length ? found->entry.used - offset : length;
		memcpy(bytes, found->bytes + offset, copied);
	}
	pthread_mutex_unlock(&writer->lock);
	if (in_memory)
		memset(bytes + copied, 0, length - copied);
	return in_memory;
}

enum turn_kind writer_await_turn(struct streamfs_writer *writer, uint64_t spent_ns)
{
	enum turn_kind kind;

	pthread_mutex_lock(&writer->lock);
	while ((kind = pace_turn_kind(writer_congestion(writer), writer->options.read_share,
				      spent_ns)) == TURN_PACED) {
		uint64_t now = clock_monotonic_ns();

		if (now >= writer->next_turn_ns) {
			/* Until it is known how long this turn takes. */
			writer->next_turn_ns = now + PACE_LONGEST_NS;
			break;
		}
		writer_wait(writer, &writer->progress,
			    (int64_t)((writer->next_turn_ns - now) / NS_PER_MS) + 1);
	}
	if (kind == TURN_IN_GRACE)
		writer->grace_turn_ns = clock_monotonic_ns();
	pthread_mutex_unlock(&writer->lock);
	return kind;
}

void writer_end_paced_turn(struct streamfs_writer *writer, uint64_t start_ns)
{
	pthread_mutex_lock(&writer->lock);
	writer->next_turn_ns =
		pace_next_turn(start_ns, clock_monotonic_ns(), writer->options.read_share);
	pthread_cond_broadcast(&writer->progress);
	pthread_mutex_unlock(&writer->lock);
}
