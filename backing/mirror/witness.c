#include "backing/mirror/witness.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <xxhash.h>

#include "backing/io/file.h"
#include "backing/io/state_folder.h"
#include "backing/metadata/marker.h"

#define TEXT_SIZE (sizeof(struct witness_paths) + 8)

static struct state_name path_name(const char *path)
{
	char *absolute = file_absolute_path(path);
	const char *text = absolute ? absolute : path;
	struct state_name name;

	snprintf(name.text, sizeof(name.text), "%016" PRIx64 ".mirror",
		 (uint64_t)XXH3_64bits(text, strlen(text)));
	free(absolute);
	return name;
}

int witness_note_path(const char *path, const struct label *label)
{
	struct state_name name = path_name(path);
	char text[TEXT_SIZE], stored[TEXT_SIZE];

	snprintf(text, sizeof(text), "%s\n%s\n%s\n", uuid_text(label->uuid).text,
		 label->members[0].path, label->members[1].path);
	if (state_read(name.text, stored, sizeof(stored)) && !strcmp(text, stored))
		return 0;
	return state_write(name.text, text);
}

static void take_line(char **rest, char *line, size_t size)
{
	const char *text = strsep(rest, "\n");

	snprintf(line, size, "%s", text ? text : "");
}

bool witness_find_paths(const char *path, struct witness_paths *found)
{
	char text[TEXT_SIZE];
	char *rest = text;

	if (!state_read(path_name(path).text, text, sizeof(text)))
		return false;
	take_line(&rest, found->uuid, sizeof(found->uuid));
	for (unsigned int i = 0; i < MIRROR_MEMBERS; i++)
		take_line(&rest, found->paths[i], sizeof(found->paths[i]));
	return true;
}

void witness_forget_path(const char *path)
{
	state_remove(path_name(path).text);
}

static struct state_name stale_name(uint64_t member_id)
{
	struct state_name name;

	snprintf(name.text, sizeof(name.text), "%016" PRIx64 ".stale-member", member_id);
	return name;
}

bool witness_is_stale(uint64_t member_id)
{
	char text[8];

	return state_read(stale_name(member_id).text, text, sizeof(text));
}

int witness_note_stale(uint64_t member_id)
{
	return witness_is_stale(member_id) ? 0 : state_write(stale_name(member_id).text, "stale\n");
}

int witness_forget_stale(uint64_t member_id)
{
	return witness_is_stale(member_id) ? state_remove(stale_name(member_id).text) : 0;
}
