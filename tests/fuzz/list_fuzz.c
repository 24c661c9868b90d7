/* A list of indicators. Each name in one that is accepted must be found in it. */
#include "capture/expression/list.h"
#include "common/error.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static int is_entry(void *wanted, uint32_t entry)
{
	return entry == *(uint32_t *)wanted;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	char *text = strndup((const char *)data, size);
	struct indicator_list *list = NULL;
	struct error error;

	list_parse(text, &list, &error);
	for (uint32_t i = 0; list && i < ARRAY_COUNT(&list->entries, struct list_entry); i++) {
		const char *name = ((struct list_entry *)list->entries.data)[i].name;

		if (name && !list_find_name(list, name, is_entry, &i))
			abort();
	}
	list_release(list);
	free(text);
	return 0;
}
