#include "capture/expression/list.h"

#include <ctype.h>
#include <errno.h>

#include "capture/expression/flow_set.h"
#include "capture/expression/parser.h"
#include "capture/index/keys.h"
#include "common/error.h"
#include "common/pasted.h"

#define BYTE_ORDER_MARK "\xef\xbb\xbf"
#define MAX_ENTRY_LENGTH 300

/* A network's address and prefix length, or a name's 128-bit hash and one of these. */
enum {
	ROW_NAME = 1000,
	ROW_SUFFIX
};

struct list_key {
	struct address value;
	uint64_t kind;
};

struct list_row {
	struct list_key key;
	uint64_t entry; /* plus one */
};

static struct list_entry *entry_at(const struct indicator_list *list, size_t number)
{
	return (struct list_entry *)list->entries.data + number;
}

static uint64_t hash_of(const struct indicator_list *list, const struct list_key *key)
{
	return table_mix(table_fold(list->rows.secret, key->value.words[0], key->value.words[1]),
			 key->kind);
}

static const struct list_row *find_row(const struct indicator_list *list, struct list_key key)
{
	return table_find(&list->rows, hash_of(list, &key), &key, sizeof(key));
}

static struct list_key key_of_name(const char *name, uint64_t kind)
{
	XXH128_hash_t hash = XXH3_128bits(name, strlen(name));

	return (struct list_key){ { .words = { hash.low64, hash.high64 } }, kind };
}

static struct list_key key_of_net(struct address address, unsigned int length)
{
	if (length < 64)
		address.words[0] &= htobe64(~(UINT64_MAX >> length));
	if (length < 128)
		address.words[1] &= length > 64 ? htobe64(~(UINT64_MAX >> (length - 64))) : 0;
	return (struct list_key){ address, length };
}

static struct list_key key_of_leaf(const struct expression *leaf)
{
	if (leaf->kind == EXPRESSION_NET)
		return key_of_net(leaf->net.address, leaf->net.prefix_length);
	return name_suffix_of(leaf->name) ? key_of_name(name_suffix_of(leaf->name), ROW_SUFFIX)
					  : key_of_name(leaf->name, ROW_NAME);
}

static int add_entry(struct indicator_list *list, const char *text, struct expression *leaf)
{
	struct list_key key = key_of_leaf(leaf);
	struct list_entry *entry;
	struct list_row *row;

	if (table_reserve(&list->rows, 1, sizeof(*row)))
		return -ENOMEM;
	row = table_row(&list->rows, hash_of(list, &key), &key, sizeof(key), sizeof(*row));
	if (row->entry)
		return 0;
	entry = array_extend(&list->entries, sizeof(*entry));
	if (!entry)
		return -ENOMEM;
	row->entry = ARRAY_COUNT(&list->entries, *entry);
	*entry = (struct list_entry){ .text = strdup(text) };
	if (leaf->kind == EXPRESSION_NAME) {
		entry->name = leaf->name;
		leaf->name = NULL;
		list->name_count++;
	} else {
		bool ipv4 = address_is_ipv4(&key.value);

		entry->address = key.value;
		entry->prefix_length = key.kind;
		if (!memchr(list->prefix_lengths[ipv4], (int)key.kind, list->prefix_count[ipv4]))
			list->prefix_lengths[ipv4][list->prefix_count[ipv4]++] = key.kind;
	}
	return entry->text ? 0 : -ENOMEM;
}

/* No top-level domain is a number, and no name has a colon or a slash. */
static bool looks_like_address(const char *text)
{
	return strpbrk(text, ":/") || !text[strspn(text, "0123456789.[](){}-\"'")];
}

/* An entry is read as an expression, so that it may be written in all the same ways. */
static int parse_entry(struct indicator_list *list, const char *text, struct error *error)
{
	const char *keyword = !looks_like_address(text) ? "name"
			      : strchr(text, '/')	? "net"
							: "host";
	char test[MAX_ENTRY_LENGTH + 8];
	struct expression_error fault;
	struct expression *leaf;
	int result;

	snprintf(test, sizeof(test), "%s %s", keyword, text);
	result = expression_parse(test, 0, &leaf, &fault);
	if (result)
		return error_set(error, result, "%s", fault.message);
	if (leaf->kind != EXPRESSION_NET && leaf->kind != EXPRESSION_NAME)
		result = error_set(error, -EINVAL, "expected only an address, a network or a name");
	else if (ARRAY_COUNT(&list->entries, struct list_entry) == LIST_MAX_ENTRIES)
		result = error_set(error, -EINVAL, "a list has at most %u entries",
				   LIST_MAX_ENTRIES);
	else if (add_entry(list, text, leaf))
		result = error_set(error, -ENOMEM, "out of memory");
	expression_free(leaf);
	return result;
}

static int parse_line(struct indicator_list *list, const char *line, struct error *error)
{
	char text[MAX_ENTRY_LENGTH], plain[MAX_ENTRY_LENGTH];
	struct word word;

	line += strspn(line, " \t");
	word = (struct word){ line, strcspn(line, "#;\r\n") };
	while (word.length && isspace((unsigned char)line[word.length - 1]))
		word.length--;
	if (!word_copy(word, text, sizeof(text)))
		return error_set(error, -EINVAL, "it is too long for an address or a name");

	size_t length = pasted_to_plain(text, plain, NULL);

	while (length && plain[length - 1] == ' ')
		plain[--length] = '\0';
	return length ? parse_entry(list, plain + strspn(plain, " "), error) : 0;
}

int list_parse(const char *text, struct indicator_list **parsed, struct error *error)
{
	struct indicator_list *list;
	int result = 0;

	if (strlen(text) > LIST_MAX_SIZE)
		return error_set(error, -EINVAL, "the list is larger than %u MiB; split it",
				 LIST_MAX_SIZE >> 20);
	list = calloc(1, sizeof(*list));
	if (!list)
		return error_set(error, -ENOMEM, "out of memory");
	list->references = 1;
	if (!strncmp(text, BYTE_ORDER_MARK, strlen(BYTE_ORDER_MARK)))
		text += strlen(BYTE_ORDER_MARK);
	for (size_t line = 1; *text && !result; line++) {
		result = parse_line(list, text, error);
		if (result)
			error_prefix(error, result, "line %zu of the list", line);
		text += strcspn(text, "\r\n");
		text += *text == '\r';
		text += *text == '\n';
	}
	if (!result && !list->entries.size)
		result = error_set(error, -EINVAL,
				   "the list is empty; give an address, network or name a line");
	if (result)
		list_release(list);
	else
		*parsed = list;
	return result;
}

struct indicator_list *list_share(struct indicator_list *list)
{
	list->references++;
	return list;
}

void list_release(struct indicator_list *list)
{
	if (!list || --list->references)
		return;
	for (size_t i = 0; i < ARRAY_COUNT(&list->entries, struct list_entry); i++) {
		free(entry_at(list, i)->text);
		free(entry_at(list, i)->name);
	}
	array_free(&list->entries);
	table_free(&list->rows);
	free(list);
}

/* Stops at the first result of `found` that is not 0. */
static inline int find_addresses(const struct indicator_list *list,
				 const struct packet_fields *fields,
				 int (*found)(void *context, uint32_t entry), void *context)
{
	int result = 0;

	for (unsigned int end = 0; end < 2U * fields->layer_count && !result; end++) {
		const struct packet_layer *layer = &fields->layers[end / 2];
		const struct address *address = end % 2 ? &layer->destination : &layer->source;
		bool ipv4 = address_is_ipv4(address);

		if (end % 2 && layer->flags & LAYER_NO_DESTINATION)
			continue;
		for (unsigned int i = 0; i < list->prefix_count[ipv4] && !result; i++) {
			const struct list_row *row =
				find_row(list, key_of_net(*address, list->prefix_lengths[ipv4][i]));

			result = row ? found(context, row->entry - 1) : 0;
		}
	}
	return result;
}

static int stop(void *context, uint32_t entry)
{
	(void)context, (void)entry;
	return 1;
}

bool list_has_address_of(const struct indicator_list *list, const struct packet_fields *fields)
{
	return find_addresses(list, fields, stop, NULL);
}

int list_find_name(const struct indicator_list *list, const char *name,
		   int (*found)(void *context, uint32_t entry), void *context)
{
	const struct list_row *row = find_row(list, key_of_name(name, ROW_NAME));
	int result = row ? found(context, row->entry - 1) : 0;

	while (!result && (name = strchr(name, '.'))) {
		row = find_row(list, key_of_name(++name, ROW_SUFFIX));
		result = row ? found(context, row->entry - 1) : 0;
	}
	return result;
}

static int count_entry(void *context, uint32_t number)
{
	struct indicator_list *list = context;
	struct list_entry *entry = entry_at(list, number);

	entry->packets += entry->last_packet != list->packets;
	entry->last_packet = list->packets;
	return 0;
}

void list_count_packet(const struct expression *leaf, const struct packet *packet,
		       const struct packet_fields *fields)
{
	const struct flow_span *span = NULL;

	leaf->list->packets++;
	find_addresses(leaf->list, fields, count_entry, leaf->list);
	while (leaf->flows && (span = flow_set_find(leaf->flows, packet, fields, span)))
		count_entry(leaf->list, span->entry);
}
