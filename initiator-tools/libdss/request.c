/* Checks each call and turns it into SCSI commands. */
#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "classifier/cdb.h"
#include "common/bytes.h"
#include "common/macros.h"
#include "initiator-tools/libdss/handle.h"

#define CLASS_MASK 0x1fU

/* What a call asks for. */
struct order {
	const char *verb;
	enum cdb_kind kind;
	enum scsi_xfer_dir direction;
	const void *buffer;
	uint64_t length, offset;
	unsigned int flags;
	bool unmap;
};

static int check(struct dss *dss, const struct order *order, dss_callback *callback)
{
	const struct dss_lun *lun = &dss->lun;

	if (dss->closing)
		return error_set(&dss->error, -ECANCELED, "%s: closed", dss->name);
	if (!dss->session.logins || (dss->session.state == DSS_STATE_DOWN && !dss->reconnect_ns))
		return error_set(&dss->error, -ENOTCONN, "not connected; call dss_connect()");
	if (!callback && dss->in_callback)
		return error_set(&dss->error, -EDEADLK, "a callback must not wait");
	if (order->flags & ~(CLASS_MASK | DSS_FUA))
		return error_set(&dss->error, -EINVAL, "%s: %#x is not a class from 0 to 31",
				 dss->name, order->flags & ~DSS_FUA);
	if (order->direction != SCSI_XFER_NONE && order->length && !order->buffer)
		return error_set(&dss->error, -EINVAL, "%s: %s has no buffer", dss->name,
				 order->verb);
	if ((order->length | order->offset) & (lun->sector_size - 1) || order->length > lun->size ||
	    order->offset > lun->size - order->length)
		return error_set(&dss->error, -EINVAL,
				 "%s: %s of %" PRIu64 " bytes at %" PRIu64
				 " is not whole %u-byte sectors within the LUN's %" PRIu64 " bytes",
				 dss->name, order->verb, order->length, order->offset,
				 lun->sector_size, lun->size);
	return 0;
}

/* `spare` bytes follow the commands. */
static struct dss_request *new_request(struct dss *dss, const struct order *order, size_t commands,
				       size_t spare)
{
	struct dss_request *request =
		calloc(1, sizeof(*request) + commands * sizeof(struct dss_command) + spare);

	if (!request)
		return NULL;
	request->dss = dss;
	request->verb = order->verb;
	request->offset = order->offset;
	request->length = order->length;
	request->direction = order->direction;
	request->unfinished = commands;
	return request;
}

static int out_of_memory(struct dss *dss)
{
	return error_set(&dss->error, -ENOMEM, "%s: out of memory", dss->name);
}

static void store_result(void *context, int result)
{
	*(int *)context = result;
}

static int submit(struct dss *dss, struct dss_request *request, dss_callback *callback,
		  void *context)
{
	int result = 1;

	request->callback = callback ? callback : store_result;
	request->context = callback ? context : &result;
	dss_queue_add(dss, request);
	if (dss->session.state == DSS_STATE_DOWN)
		dss_session_start(dss);
	if (callback) {
		dss_loop_rearm(dss);
		return 0;
	}
	while (result > 0)
		dss_loop_turn(dss, DSS_NEVER);
	return result;
}

static void encode_transfer(struct dss_command *command, const struct order *order, uint64_t sector,
			    uint32_t sectors)
{
	struct cdb_command fields = { .kind = order->kind,
				      .lba = sector,
				      .blocks = sectors,
				      .group = order->flags & CLASS_MASK,
				      .fua = order->flags & DSS_FUA &&
					     order->kind != CDB_PREFETCH };

	command->cdb_length = CDB_MAX_LENGTH;
	cdb_encode(&fields, command->cdb, command->cdb_length);
}

static void encode_unmap(struct dss_command *command, uint64_t sector, uint32_t sectors)
{
	uint8_t *list = command->parameters;

	command->cdb_length = 10;
	command->cdb[0] = SCSI_OPCODE_UNMAP;
	store_be16(command->cdb + 7, sizeof(command->parameters));
	store_be16(list, sizeof(command->parameters) - 2);
	store_be16(list + 2, sizeof(command->parameters) - 8);
	store_be64(list + 8, sector);
	store_be32(list + 16, sectors);
	command->data = (struct scsi_iovec){ list, sizeof(command->parameters) };
}

static int submit_range(struct dss *dss, const struct order *order, dss_callback *callback,
			void *context)
{
	const struct dss_lun *lun = &dss->lun;
	bool unmap = order->unmap;
	int result = check(dss, order, callback);

	if (result)
		return result;
	if (unmap && !lun->thin)
		return error_set(&dss->error, -EOPNOTSUPP, "%s: cannot unmap: the LUN is not thin",
				 dss->name);

	uint64_t longest =
		(uint64_t)(unmap ? lun->unmap_sectors : lun->transfer_sectors) * lun->sector_size;
	struct dss_request *request = new_request(dss, order, howmany(order->length, longest), 0);

	if (!request)
		return out_of_memory(dss);
	if (unmap)
		request->direction = SCSI_XFER_WRITE;
	for (size_t i = 0; i < request->unfinished; i++) {
		struct dss_command *command = &request->commands[i];
		uint64_t done = i * longest, length = MIN(order->length - done, longest);
		uint64_t sector = (order->offset + done) / lun->sector_size;

		if (unmap)
			encode_unmap(command, sector, length / lun->sector_size);
		else
			encode_transfer(command, order, sector, length / lun->sector_size);
		if (order->buffer)
			command->data = (struct scsi_iovec){ (char *)order->buffer + done, length };
	}
	return submit(dss, request, callback, context);
}

int dss_read(struct dss *dss, void *buffer, size_t length, uint64_t offset, unsigned int flags,
	     dss_callback *callback, void *context)
{
	struct order order = { "read", CDB_READ, SCSI_XFER_READ, buffer,
			       length, offset,	 flags,		 false };

	return submit_range(dss, &order, callback, context);
}

int dss_write(struct dss *dss, const void *buffer, size_t length, uint64_t offset,
	      unsigned int flags, dss_callback *callback, void *context)
{
	struct order order = { "write", CDB_WRITE, SCSI_XFER_WRITE, buffer,
			       length,	offset,	   flags,	    false };

	return submit_range(dss, &order, callback, context);
}

int dss_unmap(struct dss *dss, uint64_t length, uint64_t offset, dss_callback *callback,
	      void *context)
{
	struct order order = { "unmap", .unmap = true, .length = length, .offset = offset };

	return submit_range(dss, &order, callback, context);
}

int dss_prefetch(struct dss *dss, uint64_t length, uint64_t offset, unsigned int flags,
		 dss_callback *callback, void *context)
{
	struct order order = { "prefetch", CDB_PREFETCH, SCSI_XFER_NONE, NULL,
			       length,	   offset,	 flags,		 false };

	return submit_range(dss, &order, callback, context);
}

int dss_compare_and_write(struct dss *dss, const void *expected, const void *wanted, size_t length,
			  uint64_t offset, unsigned int flags, dss_callback *callback,
			  void *context)
{
	const struct dss_lun *lun = &dss->lun;
	struct order order = { .verb = "compare and write",
			       .kind = CDB_COMPARE_AND_WRITE,
			       .direction = SCSI_XFER_WRITE,
			       .buffer = wanted ? expected : NULL,
			       .length = length,
			       .offset = offset,
			       .flags = flags };
	uint32_t most = lun->compare_sectors ? lun->compare_sectors : UINT8_MAX;
	int result = check(dss, &order, callback);

	if (result)
		return result;
	if (!order.buffer || !length || length / lun->sector_size > most)
		return error_set(&dss->error, -EINVAL,
				 "%s: compare and write takes 1 to %u sectors", dss->name, most);

	struct dss_request *request = new_request(dss, &order, 1, 2 * length);

	if (!request)
		return out_of_memory(dss);

	char *both = (char *)&request->commands[1];

	memcpy(both, expected, length);
	memcpy(both + length, wanted, length);
	request->never_resend = true;
	request->commands->data = (struct scsi_iovec){ both, 2 * length };
	encode_transfer(request->commands, &order, offset / lun->sector_size,
			length / lun->sector_size);
	return submit(dss, request, callback, context);
}

static int submit_command(struct dss *dss, const struct order *order, const uint8_t *cdb,
			  size_t cdb_length, size_t length, dss_callback *callback, void *context)
{
	int result = check(dss, order, callback);

	if (result)
		return result;
	if (!cdb || cdb_length < 6 || cdb_length > SCSI_CDB_MAX_SIZE || length > INT32_MAX ||
	    (length && !order->buffer))
		return error_set(
			&dss->error, -EINVAL,
			"%s: a command needs a CDB of 6 to 16 bytes and under 2 GiB of data",
			dss->name);

	struct dss_request *request = new_request(dss, order, 1, 0);

	if (!request)
		return out_of_memory(dss);
	request->may_be_short = true;
	if (!length)
		request->direction = SCSI_XFER_NONE;
	else if (order->direction == SCSI_XFER_READ)
		memset((void *)order->buffer, 0, length);
	request->commands->data = (struct scsi_iovec){ (void *)order->buffer, length };
	request->commands->cdb_length = cdb_length;
	memcpy(request->commands->cdb, cdb, cdb_length);
	return submit(dss, request, callback, context);
}

int dss_flush(struct dss *dss, dss_callback *callback, void *context)
{
	static const uint8_t cdb[10] = { SCSI_OPCODE_SYNCHRONIZECACHE10 };
	struct order order = { .verb = "flush" };

	return submit_command(dss, &order, cdb, sizeof(cdb), 0, callback, context);
}

int dss_command_in(struct dss *dss, const uint8_t *cdb, size_t cdb_length, void *reply,
		   size_t length, dss_callback *callback, void *context)
{
	struct order order = { "command", .direction = SCSI_XFER_READ, .buffer = reply };

	return submit_command(dss, &order, cdb, cdb_length, length, callback, context);
}

int dss_command_out(struct dss *dss, const uint8_t *cdb, size_t cdb_length, const void *data,
		    size_t length, dss_callback *callback, void *context)
{
	struct order order = { "command", .direction = SCSI_XFER_WRITE, .buffer = data };

	return submit_command(dss, &order, cdb, cdb_length, length, callback, context);
}
