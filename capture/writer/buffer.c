#include "capture/writer/buffer.h"

#include "common/macros.h"

bool buffer_add(struct chunk_buffer *buffer, const struct buffered_chunk *chunk, const void *bytes)
{
	uint64_t position = buffer->end_position;
	struct buffered_chunk *slot = &buffer->slots[buffer->next % BUFFER_SLOTS];

	if (position % BUFFER_SIZE + chunk->length > BUFFER_SIZE)
		position = roundup(position, BUFFER_SIZE);
	while (buffer->oldest < buffer->next) {
		struct buffered_chunk *oldest = &buffer->slots[buffer->oldest % BUFFER_SLOTS];

		if (oldest != slot && position + chunk->length - oldest->position <= BUFFER_SIZE)
			break;
		if (buffer->oldest == buffer->queued)
			return false;
		oldest->generation = 0;
		buffer->oldest++;
	}
	*slot = *chunk;
	slot->position = position;
	slot->generation = buffer_reference(buffer->next++).generation;
	memcpy(buffer->bytes + position % BUFFER_SIZE, bytes, chunk->length);
	buffer->end_position = position + chunk->length;
	return true;
}

const struct buffered_chunk *buffer_follow(const struct chunk_buffer *buffer,
					   struct chunk_reference reference)
{
	const struct buffered_chunk *chunk = buffer_at(buffer, reference.slot);

	return reference.generation && chunk->generation == reference.generation ? chunk : NULL;
}

unsigned int buffer_backlog(const struct chunk_buffer *buffer)
{
	if (buffer->queued == buffer->next)
		return 0;

	uint64_t bytes = buffer->end_position - buffer_at(buffer, buffer->queued)->position;

	return MAX(bytes * 100 / BUFFER_SIZE, (buffer->next - buffer->queued) * 100 / BUFFER_SLOTS);
}
