#include "common/cli.h"
#include "common/macros.h"
#include "target/dssadm/client.h"
#include "target/dssadm/commands.h"
#include "target/dssadm/fields.h"
#include "target/dssadm/summary.h"

static const char help[] =
	"usage: dssadm mirror add SSD NEW [--force] [--json]\n"
	"       dssadm mirror replace SSD OLD NEW [--force] [--json]\n"
	"       dssadm mirror remove SSD OLD [--json]\n"
	"       dssadm mirror choose MEMBER [--json]\n"
	"Changes the SSDs that hold a cache. SSD is any of its members. Served LUNs go on meanwhile.\n\n"
	"  add      copy the cache to NEW, as a second member or in place of one that is out. NEW\n"
	"           is created if it is a new file\n"
	"  replace  erase the member OLD, and copy the cache to NEW\n"
	"  remove   erase the member OLD, and go on with one SSD. OLD may be 'missing'\n"
	"  choose   go on with MEMBER, when it is refused because the other member has writes that\n"
	"           it lacks. Those are lost, and the other is overwritten: check the file systems\n\n"
	"  --force  overwrite a file system or another cache on NEW\n"
	"  --json   print the outcome as 'dssadm stats --json' does\n\n"
	"Examples:\n"
	"  dssadm mirror add /dev/nvme0n1 /dev/nvme1n1\n"
	"  dssadm mirror replace /dev/nvme0n1 /dev/nvme1n1 /dev/nvme2n1\n";

static const struct action {
	const char *name, *operands;
	bool takes_old, takes_new;
} actions[] = {
	{ "add", "add, SSD and NEW", false, true },
	{ "replace", "replace, SSD, OLD and NEW", true, true },
	{ "remove", "remove, SSD and OLD", true, false },
	{ "choose", "choose and MEMBER", false, false },
};

static const struct action *find_action(const char *name)
{
	for (size_t i = 0; i < ARRAY_LENGTH(actions); i++)
		if (!strcmp(actions[i].name, name))
			return &actions[i];
	cli_misuse("'%s' is not add, replace, remove or choose", name);
}

static json_t *make_request(const struct action *action, char **members, bool force)
{
	json_t *request =
		request_new(action->takes_old || action->takes_new ? "members" : "choose", NULL);

	if (action->takes_old && !strcmp(members[0], CACHE_MISSING_MEMBER))
		json_object_set_new(request, "old_member", json_string(members[0]));
	else if (action->takes_old)
		request_add_path(request, "old_member", members[0]);
	if (action->takes_new)
		request_add_path(request, "new_member", members[action->takes_old]);
	json_object_set_new(request, "overwrite", json_boolean(force));
	return request;
}

int mirror_main(int argc, char **argv)
{
	static const struct option flags[] = {
		{ "force", no_argument, NULL, 'f' },
		{ "json", no_argument, NULL, 'j' },
		{ 0 },
	};
	bool force = false;
	bool json = false;
	int option;

	while ((option = cli_next_option(argc, argv, "", flags, help)) != -1) {
		force |= option == 'f';
		json |= option == 'j';
	}
	cli_expect_operands(argc, argv, 1, -1, "add, replace, remove or choose");

	const struct action *action = find_action(argv[optind]);
	int count = 2 + action->takes_old + action->takes_new;

	cli_expect_operands(argc, argv, count, count, action->operands);

	json_t *stats =
		client_call(argv[optind + 1], make_request(action, argv + optind + 2, force),
			    action->takes_new ? "Copying" : "Checking");

	if (!stats)
		return CLI_FAILED;
	if (json) {
		print_json(stats);
	} else {
		summary_print_members(stdout, stats);
		if (action->takes_old)
			puts("If tgt's configuration names the member that has left, name a present one.");
	}
	json_decref(stats);
	return CLI_OK;
}
