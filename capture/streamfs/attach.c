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

size_t writer_admit_reads(struct streamfs_writer *writer, size_t wanted)
{
	pthread_mutex_lock(&writer->lock);
	while (writer_is_congested(writer) && lease_clock_ms() < writer->next_read_ms)
		writer_wait(writer, &writer->progress, writer->next_read_ms - lease_clock_ms());
	if (writer_is_congested(writer)) {
		writer->next_read_ms = lease_clock_ms() + CONGESTED_PAUSE_MS;
		wanted = wanted < CONGESTED_READS ? wanted : CONGESTED_READS;
	}
	pthread_mutex_unlock(&writer->lock);
	return wanted;
}
