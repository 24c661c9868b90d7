#include "target/admin/request.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "backing/io/ceph_name.h"
#include "common/macros.h"

static const struct {
	const char *name;
	bool needs_disk;
} commands[] = {
	[ADMIN_STATS] = { "stats", false },   [ADMIN_SET] = { "set", false },
	[ADMIN_FLUSH] = { "flush", false },   [ADMIN_CHECK] = { "check", false },
	[ADMIN_DETACH] = { "detach", true },  [ADMIN_ATTACH] = { "attach", true },
	[ADMIN_GROW] = { "grow", true },      [ADMIN_REPLACE] = { "replace", false },
	[ADMIN_TRACE] = { "trace", false },   [ADMIN_MEMBERS] = { "members", false },
	[ADMIN_CHOOSE] = { "choose", false },
};

static bool holds_only_strings(json_t *object)
{
	const char *key;
	json_t *value;

	json_object_foreach(object, key, value)
		if (!json_is_string(value))
			return false;
	return json_is_object(object);
}

static int check_fields(struct admin_request *request, const char *name, struct error *error)
{
	size_t index = 0;

	while (index < ARRAY_LENGTH(commands) && strcmp(commands[index].name, name) != 0)
		index++;
	if (index == ARRAY_LENGTH(commands))
		return error_set(error, -EINVAL, "unknown command '%.64s'", name);
	request->command = index;
	if ((commands[index].needs_disk && !request->disk) ||
	    (request->disk && request->disk[0] != '/' && !ceph_is_image(request->disk)))
		return error_set(error, -EINVAL, "%s needs the absolute path of a disk", name);
	if (index == ADMIN_REPLACE &&
	    (request->disk || !request->successor || request->successor[0] != '/'))
		return error_set(error, -EINVAL, "replace needs the absolute path of a cache");
	if (index == ADMIN_MEMBERS &&
	    (request->new_member ? request->new_member[0] != '/' : !request->old_member))
		return error_set(error, -EINVAL, "members needs the absolute path of a member");
	if (index == ADMIN_SET && !holds_only_strings(request->settings))
		return error_set(error, -EINVAL, "set needs an object of strings");
	if (request->note && !json_is_object(request->note))
		return error_set(error, -EINVAL, "a note must be an object");
	return 0;
}

static int unpack(struct admin_request *request, struct error *error)
{
	json_error_t problem;
	const char *name;
	int discard = 0;
	int adopt = 0;
	int force = 0;

	if (json_integer_value(json_object_get(request->message, "version")) != ADMIN_VERSION)
		return error_set(
			error, -EPROTO,
			"dssadm and the plugin are of different releases; restart tgtd after an upgrade");
	if (json_unpack_ex(request->message, &problem, JSON_STRICT,
			   "{s:o, s:s, s?s, s?s, s?s, s?s, s?o, s?o, s?b, s?b, s?s, s?s, s?b}",
			   "version", &(json_t *){ NULL }, "command", &name, "disk", &request->disk,
			   "successor", &request->successor, "label", &request->label, "from",
			   &request->from, "settings", &request->settings, "note", &request->note,
			   "discard", &discard, "adopt", &adopt, "old_member", &request->old_member,
			   "new_member", &request->new_member, "overwrite", &force))
		return error_set(error, -EINVAL, "bad request: %s", problem.text);
	request->discard = discard;
	request->adopt = adopt;
	request->force = force;
	return check_fields(request, name, error);
}

int admin_request_parse(struct admin_request *request, const char *text, size_t length,
			struct error *error)
{
	json_error_t problem;
	int result;

	*request = (struct admin_request){ .message = json_loadb(text, length, 0, &problem) };
	if (!request->message)
		return error_set(error, -EINVAL, "bad request: %s", problem.text);
	result = unpack(request, error);
	if (result)
		admin_request_release(request);
	return result;
}

void admin_request_release(struct admin_request *request)
{
	json_decref(request->message);
	request->message = NULL;
}

json_t *admin_string(const char *text)
{
	json_t *string = json_string(text ? text : "");
	char *copy = string || !text ? NULL : strdup(text);

	if (!copy)
		return string;
	for (char *byte = copy; *byte; byte++)
		if (*byte & 0x80)
			*byte = '?';
	string = json_string(copy);
	free(copy);
	return string;
}
