#include "capture/query/node_cache.h"

#include "capture/index/keys.h"

#define MAX_SIZE (256U << 20)

struct cached_node {
	struct streamfs_handle handle;
	struct stored_node node; /* all zeros while it is taken */
};

static size_t size_of(const struct stored_node *node)
{
	return node->head.capacity + node->loaded.capacity;
}

bool node_cache_take(struct node_cache *cache, struct streamfs_handle handle,
		     struct stored_node *node)
{
	struct cached_node *row = table_find(&cache->nodes, XXH3_64bits(&handle, sizeof(handle)),
					     &handle, sizeof(handle));

	if (!row || !row->node.reader)
		return false;
	*node = row->node;
	row->node = (struct stored_node){ 0 };
	cache->size -= size_of(node);
	return true;
}

void node_cache_keep(struct node_cache *cache, struct stored_node *node)
{
	struct cached_node *row;

	if (cache->size + size_of(node) > MAX_SIZE ||
	    table_reserve(&cache->nodes, 1, sizeof(*row))) {
		node_close(node);
		return;
	}
	row = table_row(&cache->nodes, XXH3_64bits(&node->handle, sizeof(node->handle)),
			&node->handle, sizeof(node->handle), sizeof(*row));
	row->node = *node;
	cache->size += size_of(node);
}

void node_cache_free(struct node_cache *cache)
{
	for (uint32_t i = 0; i < cache->nodes.count; i++)
		node_close(&((struct cached_node *)cache->nodes.rows)[i].node);
	table_free(&cache->nodes);
}
