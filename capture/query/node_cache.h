/* The nodes of the index that a query has read, kept so that its later passes need not read them.
 */
#pragma once

#include "capture/index/node.h"
#include "capture/index/table.h"

/* All zeros is an empty one. */
struct node_cache {
	struct table nodes;
	size_t size;
};

/* Moves a node out of the cache, as node_open() would fill it in. False if it is not there. */
bool node_cache_take(struct node_cache *cache, struct streamfs_handle handle,
		     struct stored_node *node);
/* Takes over an open node, and closes it if the cache is full. */
void node_cache_keep(struct node_cache *cache, struct stored_node *node);
void node_cache_free(struct node_cache *cache);
