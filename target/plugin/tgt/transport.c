#include "target/plugin/tgt/transport.h"

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/uio.h>

#include <iscsi/iscsid.h>

#include "target/plugin/tgt/aborts.h"
#include "target/plugin/tgt/data_in.h"
#include "target/plugin/tgt/linger.h"
#include "target/plugin/tgt/loop.h"
#include "target/plugin/tgt/send_buffer.h"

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

struct batched_socket {
	struct iscsi_transport operations;
	struct iscsi_transport *stock;
	struct iscsi_connection *connection;
	int descriptor;
	struct deferred sending;

	bool blocked; /* the socket is full, and epoll watches for room */
	struct send_buffer output;
	size_t written; /* in this pass */

	int reads_left;
	size_t input_start, input_end;
	uint8_t input[INPUT_SIZE];
};

static struct batched_socket *batched_of(struct iscsi_connection *connection)
{
	return container_of(connection->tp, struct batched_socket, operations);
}

/* As read(). What comes after the wanted bytes is kept for the next calls. */
static size_t batched_read(struct iscsi_connection *connection, void *buffer, size_t length)
{
	struct batched_socket *batched = batched_of(connection);
	struct iovec parts[] = { { buffer, length }, { batched->input, INPUT_SIZE } };
	ssize_t count;

	if (batched->input_start < batched->input_end) {
		length = min(length, batched->input_end - batched->input_start);
		memcpy(buffer, batched->input + batched->input_start, length);
		batched->input_start += length;
		return length;
	}
	if (!batched->reads_left) {
		errno = EAGAIN;
		return -1;
	}
	batched->reads_left--;
	count = readv(batched->descriptor, parts, 2);
	if (count < 0 && errno != EAGAIN && errno != EINTR)
		connection->state = STATE_CLOSE;
	if (count <= (ssize_t)length)
		return count;
	batched->input_start = 0;
	batched->input_end = count - length;
	return length;
}

static void set_blocked(struct batched_socket *batched, bool blocked)
{
	if (blocked != batched->blocked)
		tgt_event_modify(batched->descriptor, blocked ? EPOLLIN | EPOLLOUT : EPOLLIN);
	batched->blocked = blocked;
}

/* Sends the gathered output and then `parts`, and keeps what the socket does not take. */
static bool flush_output(struct batched_socket *batched, const struct iovec *parts, int count)
{
	if (!send_buffer_send(&batched->output, batched->descriptor, parts, count)) {
		batched->connection->state = STATE_CLOSE;
		return false;
	}
	set_blocked(batched, send_buffer_length(&batched->output));
	return true;
}

/* As write(), but takes everything. No PDU starts while the socket is full, which bounds that. */
static size_t batched_write(struct iscsi_connection *connection, void *buffer, size_t length)
{
	struct batched_socket *batched = batched_of(connection);
	struct iovec parts[DATA_IN_MOST_PARTS];
	int count = data_in_gather(connection->tx_task ? &connection->tx_task->scmd : NULL, buffer,
				   length, parts);

	batched->written += length;
	if (batched->blocked || send_buffer_length(&batched->output) + length < OUTPUT_BATCH
		    ? send_buffer_add_parts(&batched->output, parts, count)
		    : flush_output(batched, parts, count))
		return length;
	errno = EIO;
	return -1;
}

static void batched_end_pdu(struct iscsi_connection *connection)
{
	loop_defer(&batched_of(connection)->sending);
}

static void batched_watch(struct iscsi_connection *connection, int events)
{
	if (events & EPOLLOUT)
		loop_defer(&batched_of(connection)->sending);
}

static bool can_send(const struct batched_socket *batched)
{
	const struct iscsi_connection *connection = batched->connection;

	return connection->state == STATE_SCSI && !batched->blocked &&
	       (connection->tx_task || !list_empty(&connection->tx_clist));
}

static void send_responses(struct deferred *work)
{
	struct batched_socket *batched = container_of(work, struct batched_socket, sending);
	struct iscsi_connection *connection = batched->connection;

	if (connection->closed)
		return;
	/* After one batch the loop takes in new commands, so that the SSD works while we send. */
	batched->written = 0;
	for (int i = 0; i < PDUS_PER_PASS && batched->written < OUTPUT_BATCH && can_send(batched);
	     i++)
		iscsi_tx_handler(connection);
	if (!batched->blocked)
		flush_output(batched, NULL, 0);
	if (can_send(batched))
		loop_postpone(work);
	else
		deferred_cancel(work);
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
	struct batched_socket *batched = context;
	struct iscsi_connection *connection = batched->connection;

	(void)descriptor;
	if (events & EPOLLOUT) {
		flush_output(batched, NULL, 0);
		loop_defer(&batched->sending);
	}
	if ((events & ~EPOLLOUT) && connection->state == STATE_SCSI) {
		batched->reads_left = READS_PER_PASS;
		do
			receive(connection);
		while (batched->input_start < batched->input_end &&
		       connection->state == STATE_SCSI);
	}
	if (connection->state == STATE_CLOSE)
		conn_close(connection);
}

static void *take_buffer(struct iscsi_connection *connection, size_t size)
{
	(void)connection;
	return data_buffer_take(size);
}

static void give_buffer(struct iscsi_connection *connection, void *buffer)
{
	(void)connection;
	data_buffer_give(buffer);
}

/* tgtd closes once it has written the last reply, as to a logout, which may still be with us. */
static size_t batched_close(struct iscsi_connection *connection)
{
	struct batched_socket *batched = batched_of(connection);

	linger_send(batched->descriptor, &batched->output);
	return batched->stock->ep_close(connection);
}

static void batched_release(struct iscsi_connection *connection)
{
	struct batched_socket *batched = batched_of(connection);

	deferred_cancel(&batched->sending);
	connection->tp = batched->stock;
	send_buffer_release(&batched->output);
	free(batched);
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
	struct batched_socket *batched = calloc(1, sizeof(*batched));
	int off = 0;

	if (!batched)
		return;
	batched->stock = connection->tp;
	batched->connection = connection;
	batched->descriptor = descriptor;
	batched->operations = *connection->tp;
	batched->operations.ep_read = batched_read;
	batched->operations.ep_write_begin = batched_write;
	batched->operations.ep_write_end = batched_end_pdu;
	batched->operations.ep_event_modify = batched_watch;
	batched->operations.ep_close = batched_close;
	batched->operations.ep_release = batched_release;
	batched->operations.alloc_data_buf = take_buffer;
	batched->operations.free_data_buf = give_buffer;
	connection->tp = &batched->operations;
	deferred_init(&batched->sending, send_responses);
	loop_defer(&batched->sending);

	/* tgtd may have corked the socket for a PDU that is half sent. */
	setsockopt(descriptor, IPPROTO_TCP, TCP_CORK, &off, sizeof(off));
	tgt_event_del(descriptor);
	if (tgt_event_add(descriptor, EPOLLIN, socket_ready, batched))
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

	if (!connection || connection->tp->ep_read == batched_read || connection->tp->rdma ||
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
