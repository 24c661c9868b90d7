#include "common/cli.h"
#include "common/macros.h"
#include "initiator-tools/dss-hint/commands.h"

static const struct cli_command commands[] = {
	{ "setup", "switch on per-request hints for a disk, now and after a restart",
	  command_setup },
	{ "run", "run a command whose I/O carries a class", command_run },
	{ "file", "give a class to the sectors that files occupy", command_file },
	{ "status", "say which routes work, and show the LUN's counters", command_status },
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
