#include "capture/daemon/link.h"

#include <errno.h>
#include <linux/if.h>
#include <linux/rtnetlink.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "common/macros.h"

#define REPLY_SIZE 32768

static void read_reply(struct nlmsghdr *header, struct link_state *state)
{
	struct ifinfomsg *link = NLMSG_DATA(header);
	int left = (int)IFLA_PAYLOAD(header);

	if (!(link->ifi_flags & IFF_UP))
		state->condition = LINK_IS_DOWN;
	else if (!(link->ifi_flags & IFF_LOWER_UP))
		state->condition = LINK_HAS_NO_CARRIER;
	for (struct rtattr *each = IFLA_RTA(link); RTA_OK(each, left); each = RTA_NEXT(each, left))
		if (each->rta_type == IFLA_IFNAME)
			memcpy(state->name, RTA_DATA(each),
			       MIN(RTA_PAYLOAD(each), IF_NAMESIZE - 1));
		else if (each->rta_type == IFLA_CARRIER_CHANGES)
			memcpy(&state->carrier_changes, RTA_DATA(each), sizeof(uint32_t));
}

/* SIOCGIFFLAGS has no carrier flag, and learns of a loss up to a second late. */
static void ask_kernel(unsigned int index, struct link_state *state)
{
	struct {
		struct nlmsghdr header;
		struct ifinfomsg link;
	} request = { { .nlmsg_len = sizeof(request),
			.nlmsg_type = RTM_GETLINK,
			.nlmsg_flags = NLM_F_REQUEST },
		      { .ifi_index = (int)index } };
	union {
		struct nlmsghdr header;
		char bytes[REPLY_SIZE];
	} reply;
	int fd = socket(AF_NETLINK, SOCK_RAW | SOCK_CLOEXEC, NETLINK_ROUTE);

	if (fd < 0)
		return;

	ssize_t length = send(fd, &request, sizeof(request), 0) < 0
				 ? -1
				 : recv(fd, &reply, sizeof(reply), 0);

	close(fd);
	if (length < (ssize_t)sizeof(request) || reply.header.nlmsg_len > (size_t)length)
		return;
	if (reply.header.nlmsg_type == RTM_NEWLINK)
		read_reply(&reply.header, state);
	else if (reply.header.nlmsg_type == NLMSG_ERROR &&
		 ((struct nlmsgerr *)NLMSG_DATA(&reply.header))->error == -ENODEV)
		state->condition = LINK_IS_MISSING;
}

/* 0 if there is no such file. */
static uint64_t read_number(const char *interface, const char *name)
{
	char text[128];

	snprintf(text, sizeof(text), "/sys/class/net/%s/%s", interface, name);

	FILE *file = fopen(text, "re");

	if (!file)
		return 0;

	uint64_t number = fgets(text, sizeof(text), file) ? strtoull(text, NULL, 10) : 0;

	fclose(file);
	return number;
}

void link_read(unsigned int index, struct link_state *state)
{
	*state = (struct link_state){ .condition = LINK_IS_HEARD };
	ask_kernel(index, state);

	uint64_t listed = *state->name ? read_number(state->name, "ifindex") : 0;

	/* /sys may show another network namespace, with another interface of this name. */
	if (!*state->name || (listed && listed != index))
		return;
	state->card_drops = read_number(state->name, "statistics/rx_missed_errors") +
			    read_number(state->name, "statistics/rx_fifo_errors");
	state->stack_drops = read_number(state->name, "statistics/rx_dropped");
}
