#include "backing/io/ceph_name.h"

#include <errno.h>
#include <stdio.h>

static bool take_option(struct ceph_name *name, char *option)
{
	const char *key = strsep(&option, "=");

	if (!option || !*option)
		return false;
	if (!strcmp(key, "id") && !name->user)
		name->user = option;
	else if (!strcmp(key, "conf") && !name->configuration && *option == '/')
		name->configuration = option;
	else
		return false;
	return true;
}

static bool take_image(struct ceph_name *name, char *text)
{
	name->pool = strsep(&text, "/");
	name->space = text && strchr(text, '/') ? strsep(&text, "/") : "";
	name->image = text;
	return *name->pool && text && *text && !strchr(text, '/');
}

int ceph_name_parse(struct ceph_name *name, const char *path, struct error *error)
{
	char *rest = name->text;

	name->user = name->configuration = NULL;

	bool valid = ceph_is_image(path) &&
		     snprintf(rest, sizeof(name->text), "%s", path + strlen(CEPH_PREFIX)) <
			     (int)sizeof(name->text) &&
		     take_image(name, strsep(&rest, ":"));

	while (valid && rest)
		valid = take_option(name, strsep(&rest, ":"));
	if (!valid)
		return error_set(
			error, -EINVAL,
			"'%.200s' does not name a Ceph image; write rbd:POOL[/NAMESPACE]/IMAGE[:id=USER][:conf=/FILE]",
			path);
	if (strchr(name->image, '@'))
		return error_set(error, -EINVAL,
				 "%.200s is a snapshot, which takes no writes; serve a clone of it",
				 path);
	return 0;
}
