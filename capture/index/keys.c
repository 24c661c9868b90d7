#include "capture/index/keys.h"

#include <errno.h>
#include <stdio.h>
#include <strings.h>

static const char *const names[KEY_KINDS] = {
	[KEY_HOST] = "host",
	[KEY_TAG] = "tag",
	[KEY_NET] = "net",
	[KEY_HOST_HOST] = "host+host",
	[KEY_HOST_PORT] = "host+port",
	[KEY_PORT] = "port",
	[KEY_NAME] = "name",
	[KEY_FLOW] = "flow",
};

const char *key_kind_name(enum key_kind kind)
{
	return names[kind];
}

static bool is_word(const char *text, size_t length, const char *word)
{
	return strlen(word) == length && !strncasecmp(text, word, length);
}

int keys_parse(const char *text, uint32_t *keys, struct error *error)
{
	*keys = 0;
	do {
		size_t length;
		int kind = 0;

		text += strspn(text, ", ");
		length = strcspn(text, ", ");
		while (kind < KEY_KINDS && !is_word(text, length, names[kind]))
			kind++;
		if (kind < KEY_KINDS)
			*keys |= 1U << kind;
		else if (is_word(text, length, "all"))
			*keys = KEYS_ALL;
		else if (!is_word(text, length, "none"))
			return error_set(
				error, -EINVAL,
				"'%.*s' is not an index key; choose from host, port, net, tag, name, flow, host+host and host+port, or say auto, all or none",
				(int)length, text);
		text += length;
	} while (text[strspn(text, ", ")]);
	return 0;
}

char *keys_format(uint32_t keys, char text[KEYS_TEXT_SIZE])
{
	int length = 0;

	snprintf(text, KEYS_TEXT_SIZE, "none");
	for (int kind = 0; kind < KEY_KINDS; kind++)
		if (keys >> kind & 1)
			length += snprintf(text + length, KEYS_TEXT_SIZE - length, "%s%s",
					   length ? "," : "", names[kind]);
	return text;
}
