#include "common/cli.h"
#include "common/macros.h"
#include "initiator-tools/dss-hint/commands.h"

static const struct cli_command commands[] = {
	{ "setup", "switch on hints for every path to a LUN, now and after a restart",
	  command_setup },
	{ "run", "run a command whose I/O carries a class", command_run },
	{ "file", "give a class to the sectors that files occupy", command_file },
	{ "status", "try each route, and show the LUNs' paths and counters", command_status },
	{ "publish", "let all users see where volumes lie; udev runs this", command_publish },
};

int main(int argc, char **argv)
{
	return cli_dispatch(argc, argv,
			    "Tells a tgt-dss target what kind of data this host's ordinary I/O is.",
			    commands, ARRAY_LENGTH(commands),
			    "  dss-hint setup /dev/sdb\n"
			    "  dss-hint status /var/lib/postgresql\n"
			    "  dss-hint run --class sequential -- pg_basebackup -D /backup\n"
			    "  dss-hint file --class random1 --permanent /srv/index.db\n");
}
