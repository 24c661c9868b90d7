#include <signal.h>

#include "capture/hyperion/commands.h"
#include "common/cli.h"
#include "common/macros.h"

static const struct cli_command commands[] = {
	{ "format", "make an empty volume", format_main },
	{ "import", "store and index capture files", import_main },
	{ "query", "find packets, and print, count or export them", query_main },
	{ "flows", "list conversations, with their names and Community IDs", flows_main },
	{ "follow", "print what was said in conversations, reassembled", follow_main },
	{ "top", "rank hosts, ports and flows", top_main },
	{ "timeline", "show traffic over time", timeline_main },
	{ "hold", "keep packets from being overwritten, as a case", hold_main },
	{ "status", "show what a volume holds", status_main },
	{ "stream", "list, add, change and remove streams", stream_main },
	{ "check", "verify a volume, repair it, and say what is lost", check_main },
#ifdef WITH_CLUSTER
	{ "monitors", "list the monitors of a cluster, or forget one", monitors_main },
#endif
};

int main(int argc, char **argv)
{
	/* A target or a reader that goes away is an error to handle, not a reason to die. */
	signal(SIGPIPE, SIG_IGN);
	return cli_dispatch(
		argc, argv, "Archives packets, and answers questions about the past.", commands,
		ARRAY_LENGTH(commands),
		"  hyperion format --volume packets.vol --size 10G\n"
		"  hyperion import --volume packets.vol monday.pcap.gz\n"
		"  hyperion query --volume packets.vol -w found.pcap host 192.0.2.7 and port 25\n"
		"  hyperion top --volume packets.vol --from '15m ago'\n");
}
