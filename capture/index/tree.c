#include "capture/index/tree.h"

#include <errno.h>

/* A branch if it has an indexer, and otherwise a leaf. */
struct component {
	const struct tree_indexer *indexer;
	struct tree_path path; /* of the item that made it */
	struct array contents; /* struct child in order of key, or struct tree_item */
};

struct child {
	uint32_t key;
	struct component component;
};

struct tree {
	struct component root;
	enum tree_leaves leaves;
	size_t leaf_count;
	bool combined;
	struct array members; /* of a combined branch */
};

struct tree *tree_create(const struct tree_indexer *indexer, enum tree_leaves leaves)
{
	struct tree *tree = calloc(1, sizeof(*tree));

	if (tree) {
		tree->root.indexer = indexer;
		tree->leaves = leaves;
	}
	return tree;
}

struct tree *tree_create_combined(void)
{
	struct tree *tree = tree_create(NULL, LEAVES_TOTALS);

	if (tree)
		tree->combined = true;
	return tree;
}

static size_t child_count(const struct component *component)
{
	return component->indexer ? ARRAY_COUNT(&component->contents, struct child) : 0;
}

static size_t item_count(const struct component *component)
{
	return component->indexer ? 0 : ARRAY_COUNT(&component->contents, struct tree_item);
}

static void release(struct component *component)
{
	struct child *children = component->contents.data;

	for (size_t i = 0; i < child_count(component); i++)
		release(&children[i].component);
	array_free(&component->contents);
}

void tree_destroy(struct tree *tree)
{
	if (!tree)
		return;
	array_free(&tree->members);
	release(&tree->root);
	free(tree);
}

int tree_combine(struct tree *combined, const struct tree *member)
{
	if (!combined->combined)
		return -EINVAL;
	return array_append(&combined->members, &member, sizeof(const struct tree *)) ? 0 : -ENOMEM;
}

size_t tree_leaf_count(const struct tree *tree)
{
	return tree->leaf_count;
}

static struct component *find_or_make_child(struct component *branch, const struct tree_path *path)
{
	uint32_t key = branch->indexer->key(path);
	struct child *children = branch->contents.data;
	size_t count = child_count(branch);
	size_t low = 0;

	for (size_t high = count; low < high;) {
		size_t middle = (low + high) / 2;

		if (children[middle].key == key)
			return &children[middle].component;
		if (children[middle].key < key)
			low = middle + 1;
		else
			high = middle;
	}
	if (!array_extend(&branch->contents, sizeof(*children)))
		return NULL;
	children = branch->contents.data;
	memmove(&children[low + 1], &children[low], (count - low) * sizeof(*children));
	children[low] = (struct child){ key, { .indexer = branch->indexer->next, .path = *path } };
	return &children[low].component;
}

int tree_add(struct tree *tree, const struct tree_item *item)
{
	struct component *leaf = &tree->root;
	struct tree_item *sum;

	if (tree->combined)
		return -EROFS;
	while (leaf && leaf->indexer)
		leaf = find_or_make_child(leaf, &item->path);
	if (!leaf)
		return -ENOMEM;
	if (!leaf->contents.size || tree->leaves == LEAVES_REFERENCES) {
		if (!array_append(&leaf->contents, item, sizeof(*item)))
			return -ENOMEM;
		tree->leaf_count += item_count(leaf) == 1;
		return 0;
	}
	sum = leaf->contents.data;
	sum->packets += item->packets;
	sum->bytes += item->bytes;
	sum->chunks = members_or(sum->chunks, item->chunks);
	return 0;
}

static int walk(const struct component *component, unsigned int known,
		const struct tree_visitor *visitor)
{
	const struct tree_item *items = component->contents.data;
	const struct child *children = component->contents.data;
	int result = 0;

	for (size_t i = 0; i < item_count(component) && !result; i++)
		result = visitor->visit(visitor->context, &items[i]);
	for (size_t i = 0; i < child_count(component) && !result; i++) {
		const struct component *child = &children[i].component;
		unsigned int below = known | component->indexer->part;

		if (!visitor->enter || visitor->enter(visitor->context, &child->path, below))
			result = walk(child, below, visitor);
	}
	return result;
}

int tree_walk(const struct tree *tree, const struct tree_visitor *visitor)
{
	const struct tree *const *members = tree->members.data;
	int result = walk(&tree->root, 0, visitor);

	for (size_t i = 0; i < ARRAY_COUNT(&tree->members, const struct tree *) && !result; i++)
		result = tree_walk(members[i], visitor);
	return result;
}

struct sweep {
	bool (*lapsed)(void *context, struct chunk_reference reference);
	void *context;
	size_t leaves_left;
};

/* Returns whether anything is left in the component. */
static bool sweep_component(struct component *component, struct sweep *sweep)
{
	struct tree_item *items = component->contents.data;
	struct child *children = component->contents.data;
	size_t kept = 0;

	for (size_t i = 0; i < item_count(component); i++)
		if (!sweep->lapsed(sweep->context, items[i].reference))
			items[kept++] = items[i];
	sweep->leaves_left += kept > 0;
	for (size_t i = 0; i < child_count(component); i++)
		if (sweep_component(&children[i].component, sweep))
			children[kept++] = children[i];
	component->contents.size = kept * (component->indexer ? sizeof(*children) : sizeof(*items));
	if (!kept)
		array_free(&component->contents);
	return kept;
}

void tree_sweep(struct tree *tree, bool (*lapsed)(void *context, struct chunk_reference reference),
		void *context)
{
	struct sweep sweep = { .lapsed = lapsed, .context = context };

	if (tree->leaves != LEAVES_REFERENCES)
		return;
	sweep_component(&tree->root, &sweep);
	tree->leaf_count = sweep.leaves_left;
}

static size_t stored_size(enum tree_leaves leaves)
{
	return sizeof(struct tree_row) +
	       (leaves == LEAVES_DESCRIPTORS ? sizeof(struct member_set) : 0);
}

struct stored_item {
	struct tree_row row;
	struct member_set chunks;
};

struct tree_encoder {
	struct array *bytes;
	size_t item_size;
};

static int encode_item(void *context, const struct tree_item *item)
{
	const struct tree_encoder *encoder = context;
	struct stored_item stored = { .row = { .minute = item->path.minute,
					       .features = item->path.features,
					       .service = item->path.service,
					       .protocol = item->path.protocol,
					       .flags = item->path.flags,
					       .packets = item->packets,
					       .bytes = item->bytes },
				      .chunks = item->chunks };

	return array_append(encoder->bytes, &stored, encoder->item_size) ? 0 : -ENOMEM;
}

int tree_encode(const struct tree *tree, struct array *bytes)
{
	struct tree_encoder encoder = { bytes, stored_size(tree->leaves) };

	return tree_walk(tree, &(struct tree_visitor){ .visit = encode_item, .context = &encoder });
}

static int decode_item(struct tree *tree, const void *bytes, uint32_t stream)
{
	struct stored_item stored = { 0 };

	memcpy(&stored, bytes, stored_size(tree->leaves));
	if (stored.row.minute > PACKET_MAX_TIME / TREE_MINUTE)
		return -EBADMSG;
	return tree_add(tree, &(struct tree_item){ .path = { .stream = stream,
							     .minute = stored.row.minute,
							     .features = stored.row.features,
							     .service = stored.row.service,
							     .protocol = stored.row.protocol,
							     .flags = stored.row.flags },
						   .packets = stored.row.packets,
						   .bytes = stored.row.bytes,
						   .chunks = stored.chunks });
}

int tree_decode(const void *bytes, size_t length, enum tree_leaves leaves, uint32_t stream,
		struct tree **tree)
{
	size_t size = stored_size(leaves);
	int result = length % size ? -EBADMSG : 0;

	*tree = tree_create(&tree_standard_indexer, leaves);
	if (!*tree)
		return -ENOMEM;
	for (size_t offset = 0; offset < length && !result; offset += size)
		result = decode_item(*tree, (const uint8_t *)bytes + offset, stream);
	if (result) {
		tree_destroy(*tree);
		*tree = NULL;
	}
	return result;
}
