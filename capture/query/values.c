/* Times, texts and identifiers as answers show them. */
#include <string.h>

#include "capture/query/archive.h"
#include "common/units.h"

json_t *json_of_time(int64_t time)
{
	return time >= 0 && time <= PACKET_MAX_TIME ? json_string(units_time(time).text)
						    : json_null();
}

json_t *json_of_text(const char *text)
{
	json_t *json = json_string(text);
	char *copy = json ? NULL : strdup(text);

	if (!copy)
		return json;
	for (char *byte = copy; *byte; byte++)
		if (*byte & 0x80)
			*byte = '?';
	json = json_string(copy);
	free(copy);
	return json;
}

json_t *json_of_message(const char *message)
{
	return *message ? json_of_text(message) : json_null();
}

char *archive_uuid_format(const uint8_t uuid[16], char text[UUID_TEXT_SIZE])
{
	int length = 0;

	for (int i = 0; i < 16; i++)
		length += snprintf(text + length, UUID_TEXT_SIZE - length, "%s%02x",
				   i >= 4 && i <= 10 && i % 2 == 0 ? "-" : "", uuid[i]);
	return text;
}
