#include "capture/index/node.h"

#include <errno.h>

#include "common/macros.h"

/* A node up to this size is one record. A longer one fills whatever room the blocks have. */
#define FIRST_RECORD_CONTENTS 8192U
#define LEAST_PIECE 2048U

static int write_pieces(const struct node_sink *sink, const uint8_t *bytes, size_t length,
			struct array *first)
{
	while (length) {
		struct streamfs_handle handle;
		uint32_t taken = length;
		int result = sink->put(sink->context, RECORD_PIECE, bytes, MIN(length, LEAST_PIECE),
				       &taken, &handle);

		if (result)
			return result;
		if (!array_append(first, &handle, sizeof(handle)))
			return -ENOMEM;
		bytes += taken;
		length -= taken;
	}
	return 0;
}

int node_write(const struct node_sink *sink, enum record_type type, const void *bytes,
	       size_t length, struct streamfs_handle *handle)
{
	struct node_header header = { .version = ARCHIVE_VERSION, .type = type };
	size_t kept = length <= FIRST_RECORD_CONTENTS ? length : STREAMFS_PIECE_SIZE / 2;
	struct array first = { 0 };
	int result;

	if (length > NODE_MAX_SIZE)
		return -EMSGSIZE;
	if (!array_extend(&first, sizeof(header)))
		return -ENOMEM;
	result = write_pieces(sink, (const uint8_t *)bytes + kept, length - kept, &first);
	header.piece_count = (first.size - sizeof(header)) / sizeof(*handle);
	memcpy(first.data, &header, sizeof(header));
	if (!result && !array_append(&first, bytes, kept))
		result = -ENOMEM;
	if (!result) {
		uint32_t size = first.size;

		result = sink->put(sink->context, type, first.data, size, &size, handle);
	}
	array_free(&first);
	return result;
}

static size_t contents_start(const struct stored_node *node)
{
	return sizeof(struct node_header) + (size_t)node->piece_count * sizeof(node->handle);
}

static struct streamfs_handle piece_handle(const struct stored_node *node, uint32_t piece)
{
	struct streamfs_handle handle;

	memcpy(&handle,
	       (char *)node->head.data + sizeof(struct node_header) + piece * sizeof(handle),
	       sizeof(handle));
	return handle;
}

static int read_head(struct stored_node *node, size_t length, struct error *error)
{
	if (length <= node->head.size)
		return 0;
	node->head.size = 0;
	if (!array_extend(&node->head, length))
		return no_memory(error);
	return streamfs_read(node->reader, node->handle, 0, length, node->head.data, error);
}

int node_open(struct stored_node *node, struct streamfs_reader *reader,
	      struct streamfs_handle handle, enum record_type type, struct error *error)
{
	uint32_t first_length = streamfs_handle_length(handle);
	struct node_header header;
	uint64_t length;
	int result;

	*node = (struct stored_node){ .reader = reader, .handle = handle };
	if (first_length < sizeof(header))
		return node_malformed(error);
	/* A catalog is always read whole, and the others start with their header. */
	result = read_head(node,
			   type == RECORD_CATALOG ? first_length
						  : MIN(first_length, STREAMFS_PIECE_SIZE),
			   error);
	if (result)
		return result;
	memcpy(&header, node->head.data, sizeof(header));
	if (header.version > ARCHIVE_VERSION)
		return error_set(error, -ENOTSUP, "a later release wrote this index");
	node->piece_count = header.piece_count;
	if (header.type != type || header.piece_count > first_length / sizeof(handle) ||
	    contents_start(node) > first_length)
		return node_malformed(error);
	result = read_head(node, contents_start(node), error);
	length = first_length - contents_start(node);
	for (uint32_t i = 0; i < node->piece_count && !result; i++)
		length += streamfs_handle_length(piece_handle(node, i));
	if (length > NODE_MAX_SIZE)
		return node_malformed(error);
	node->length = length;
	return result;
}

static int read_records(struct stored_node *node, uint64_t offset, uint64_t length, uint8_t *buffer,
			struct error *error)
{
	for (uint32_t record = 0; length; record++) {
		struct streamfs_handle handle =
			record ? piece_handle(node, record - 1) : node->handle;
		uint32_t size = streamfs_handle_length(handle);

		if (offset >= size) {
			offset -= size;
			continue;
		}

		uint32_t part = MIN(length, size - offset);
		int result = streamfs_read(node->reader, handle, offset, part, buffer, error);

		if (result)
			return result;
		buffer += part;
		length -= part;
		offset = 0;
	}
	return 0;
}

int node_read(struct stored_node *node, uint64_t offset, uint64_t length, void *buffer,
	      struct error *error)
{
	if (offset > node->length || length > node->length - offset)
		return node_malformed(error);
	if (!length)
		return 0;
	if (node->whole) {
		memcpy(buffer, node->whole + offset, length);
		return 0;
	}
	offset += contents_start(node);

	size_t cached = offset < node->head.size ? MIN(length, node->head.size - offset) : 0;

	if (cached)
		memcpy(buffer, (char *)node->head.data + offset, cached);
	return read_records(node, offset + cached, length - cached, (uint8_t *)buffer + cached,
			    error);
}

int node_read_section(struct stored_node *node, struct section section, struct array *bytes,
		      struct error *error)
{
	if (!node_has(node, section))
		return node_malformed(error);
	bytes->size = 0;
	if (!array_extend(bytes, section.length))
		return no_memory(error);
	return node_read(node, section.offset, section.length, bytes->data, error);
}

int node_load(struct stored_node *node, struct error *error)
{
	int result = 0;

	if (!node->whole) {
		result = node_read_section(node, (struct section){ 0, node->length }, &node->loaded,
					   error);
		node->whole = result ? NULL : node->loaded.data;
	}
	return result;
}

void node_close(struct stored_node *node)
{
	array_free(&node->head);
	array_free(&node->loaded);
}
