#include "target/plugin/transport.h"

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/uio.h>

#include <iscsi/iscsid.h>

#include "target/plugin/aborts.h"
#include "target/plugin/linger.h"
#include "target/plugin/loop.h"
#include "target/plugin/outbox.h"

#define INPUT_SIZE (64 * 1024)
/* Output is sent once this much has gathered, so that the initiator works while we do. */
#define OUTPUT_BATCH (48 * 1024)
/* What one connection may do before the others get their turn. */
#define READS_PER_PASS 4
#define PDUS_PER_PASS 256

/* What tgt keeps before each TCP connection. Only the descriptor is used, and it is verified. */
struct stock_connection {
	int descriptor;
	struct list_head siblings;
	int nop_state[4];
	long nop_tag;
	struct iscsi_connection connection;
};

struct link {
	struct iscsi_transport operations;
	struct iscsi_transport *stock;
	struct iscsi_connection *connection;
	int descriptor;
	struct deferred sending;

	bool blocked; /* the socket is full, and epoll watches for room */
	struct outbox output;

	int reads_left;
	size_t input_start, input_end;
	uint8_t input[INPUT_SIZE];
};

static struct link *link_of(struct iscsi_connection *connection)
{
	return container_of(connection->tp, struct link, operations);
}

/* As read(). What comes after the wanted bytes is kept for the next calls. */
static size_t link_read(struct iscsi_connection *connection, void *buffer, size_t length)
{
	struct link *link = link_of(connection);
	struct iovec parts[] = { { buffer, length }, { link->input, INPUT_SIZE } };
	ssize_t count;

	if (link->input_start < link->input_end) {
		length = min(length, link->input_end - link->input_start);
		memcpy(buffer, link->input + link->input_start, length);
		link->input_start += length;
		return length;
	}
	if (!link->reads_left) {
		errno = EAGAIN;
		return -1;
	}
	link->reads_left--;
	count = readv(link->descriptor, parts, 2);
	if (count < 0 && errno != EAGAIN && errno != EINTR)
		connection->state = STATE_CLOSE;
	if (count <= (ssize_t)length)
		return count;
	link->input_start = 0;
	link->input_end = count - length;
	return length;
}

static void set_blocked(struct link *link, bool blocked)
{
	if (blocked != link->blocked)
		tgt_event_modify(link->descriptor, blocked ? EPOLLIN | EPOLLOUT : EPOLLIN);
	link->blocked = blocked;
}

/* Sends the gathered output and then `more`. Returns how much of `more` went, or -1. */
static ssize_t flush_output(struct link *link, void *more, size_t length)
{
	ssize_t sent = outbox_send(&link->output, link->descriptor, more, length);

	if (sent < 0)
		link->connection->state = STATE_CLOSE;
	else
		set_blocked(link, outbox_length(&link->output) || (size_t)sent < length);
	return sent;
}

/* As write(), but takes everything. No PDU starts while the socket is full, which bounds that. */
static size_t link_write(struct iscsi_connection *connection, void *buffer, size_t length)
{
	struct link *link = link_of(connection);
	ssize_t sent = 0;

	if (!link->blocked && outbox_length(&link->output) + length >= OUTPUT_BATCH)
		sent = flush_output(link, buffer, length);
	if (sent < 0 || !outbox_add(&link->output, (uint8_t *)buffer + sent, length - sent)) {
		errno = EIO;
		return -1;
	}
	return length;
}

static void link_end_pdu(struct iscsi_connection *connection)
{
	loop_defer(&link_of(connection)->sending);
}

static void link_watch(struct iscsi_connection *connection, int events)
{
	if (events & EPOLLOUT)
		loop_defer(&link_of(connection)->sending);
}

static bool can_send(const struct link *link)
{
	const struct iscsi_connection *connection = link->connection;

	return connection->state == STATE_SCSI && !link->blocked &&
	       (connection->tx_task || !list_empty(&connection->tx_clist));
}

static void send_responses(struct deferred *work)
{
	struct link *link = container_of(work, struct link, sending);
	struct iscsi_connection *connection = link->connection;

	if (connection->closed)
		return;
	for (int i = 0; i < PDUS_PER_PASS && can_send(link); i++)
		iscsi_tx_handler(connection);
	if (!link->blocked)
		flush_output(link, NULL, 0);
	if (can_send(link))
		loop_defer(work);
	else
		loop_cancel(work);
	if (connection->state == STATE_CLOSE)
		conn_close(connection);
}

/* Takes in one PDU at most. Its header stays until the next one starts to arrive. */
static void receive(struct iscsi_connection *connection)
{
	iscsi_rx_handler(connection);
	if ((connection->req.bhs.opcode & ISCSI_OPCODE_MASK) == ISCSI_OP_SCSI_TMFUNC)
		aborts_collect(connection->tid, connection->session->tsih);
}

static void socket_ready(int descriptor, int events, void *context)
{
	struct link *link = context;
	struct iscsi_connection *connection = link->connection;

	(void)descriptor;
	if (events & EPOLLOUT) {
		flush_output(link, NULL, 0);
		loop_defer(&link->sending);
	}
	if ((events & ~EPOLLOUT) && connection->state == STATE_SCSI) {
		link->reads_left = READS_PER_PASS;
		do
			receive(connection);
		while (link->input_start < link->input_end && connection->state == STATE_SCSI);
	}
	if (connection->state == STATE_CLOSE)
		conn_close(connection);
}

/* tgtd closes once it has written the last reply, as to a logout, which may still be with us. */
static size_t link_close(struct iscsi_connection *connection)
{
	struct link *link = link_of(connection);

	linger_send(link->descriptor, &link->output);
	return link->stock->ep_close(connection);
}

static void link_release(struct iscsi_connection *connection)
{
	struct link *link = link_of(connection);

	loop_cancel(&link->sending);
	connection->tp = link->stock;
	outbox_release(&link->output);
	free(link);
	connection->tp->ep_release(connection);
}

/* The connection's socket, or -1 if tgt does not keep it where we expect. */
static int find_descriptor(struct iscsi_connection *connection)
{
	int descriptor = container_of(connection, struct stock_connection, connection)->descriptor;
	struct sockaddr_storage ours = { 0 }, theirs = { 0 };
	socklen_t our_length = sizeof(ours), their_length = sizeof(theirs);

	if (getpeername(descriptor, (struct sockaddr *)&ours, &our_length) ||
	    connection->tp->ep_getpeername(connection, (struct sockaddr *)&theirs, &their_length) ||
	    our_length != their_length || memcmp(&ours, &theirs, our_length) != 0)
		return -1;
	return descriptor;
}

static void take_over(struct iscsi_connection *connection, int descriptor)
{
	struct link *link = calloc(1, sizeof(*link));
	int off = 0;

	if (!link)
		return;
	link->stock = connection->tp;
	link->connection = connection;
	link->descriptor = descriptor;
	link->operations = *connection->tp;
	link->operations.ep_read = link_read;
	link->operations.ep_write_begin = link_write;
	link->operations.ep_write_end = link_end_pdu;
	link->operations.ep_event_modify = link_watch;
	link->operations.ep_close = link_close;
	link->operations.ep_release = link_release;
	connection->tp = &link->operations;
	loop_init_work(&link->sending, send_responses);
	loop_defer(&link->sending);

	/* tgtd may have corked the socket for a PDU that is half sent. */
	setsockopt(descriptor, IPPROTO_TCP, TCP_CORK, &off, sizeof(off));
	tgt_event_del(descriptor);
	if (tgt_event_add(descriptor, EPOLLIN, socket_ready, link))
		connection->state = STATE_CLOSE;
}

/* NULL for iSER, whose tasks are of another type. */
static struct iscsi_connection *connection_of(struct scsi_cmd *cmd)
{
	if (strcmp(tgt_drivers[cmd->c_target->lid]->name, "iscsi") != 0)
		return NULL;
	return container_of(cmd, struct iscsi_task, scmd)->conn;
}

void transport_adopt(struct scsi_cmd *cmd)
{
	struct iscsi_connection *connection = connection_of(cmd);
	int descriptor;

	if (!connection || connection->tp->ep_read == link_read || connection->tp->rdma ||
	    connection->state != STATE_SCSI)
		return;
	descriptor = find_descriptor(connection);
	if (descriptor >= 0)
		take_over(connection, descriptor);
}

bool transport_is_lost(struct scsi_cmd *cmd)
{
	const struct iscsi_connection *connection = connection_of(cmd);

	return connection && connection->state == STATE_CLOSE;
}
