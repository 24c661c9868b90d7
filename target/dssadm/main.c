#include "common/cli.h"
#include "common/macros.h"
#include "target/dssadm/advise/advise.h"
#include "target/dssadm/commands.h"

static const struct cli_command commands[] = {
	{ "format", "make an SSD, or a file, into an empty cache", format_main },
	{ "serve", "serve disks through a cache, with a private tgtd", serve_main },
	{ "stats", "show a cache's state and counters", stats_main },
	{ "top", "watch a served cache", top_main },
	{ "set", "change the settings of a cache or of one LUN", set_main },
	{ "flush", "write dirty data to the disks", flush_main },
	{ "check", "verify a cache, and say what is lost", check_main },
	{ "detach", "flush a disk and stop caching it", detach_main },
	{ "attach", "cache a disk again", attach_main },
	{ "grow", "enlarge the cache, or take up a disk's larger size", grow_main },
	{ "replace", "move every disk to another SSD", replace_main },
	{ "mirror", "add, replace or remove a second SSD that holds the cache", mirror_main },
	{ "trace", "record requests and their classes", trace_main },
	{ "advise", "show hit ratio against cache size, from a trace", advise_main },
};

int main(int argc, char **argv)
{
	return cli_dispatch(argc, argv,
			    "Manages the SSD cache of tgt's dss back end, served or not.", commands,
			    ARRAY_LENGTH(commands),
			    "  dssadm format /dev/nvme0n1\n"
			    "  dssadm serve --cache /dev/nvme0n1 --backing /dev/sdb\n"
			    "  dssadm set /dev/nvme0n1 ram=1G\n"
			    "  dssadm top /dev/nvme0n1\n");
}
