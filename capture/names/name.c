/* The one form in which names are indexed, compared and shown. */
#include "capture/names/parse.h"

size_t name_normalize(const void *bytes, size_t length, char name[NAME_SIZE])
{
	const uint8_t *from = bytes;

	if (length && from[length - 1] == '.')
		length--;
	if (length >= NAME_SIZE)
		length = 0;
	for (size_t i = 0; i < length; i++) {
		uint8_t byte = from[i];

		if (byte >= 'A' && byte <= 'Z')
			byte += 'a' - 'A';
		name[i] = (char)(byte < ' ' || byte == 0x7f ? '?' : byte);
	}
	name[length] = '\0';
	return length;
}

void name_emit(const struct name_sink *sink, const void *bytes, size_t length)
{
	char name[NAME_SIZE];

	length = name_normalize(bytes, length, name);
	if (length)
		sink->take(sink->context, name, length);
}
