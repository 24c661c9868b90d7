/* Requests on a recorder's control socket. A leading '{' gets a good frame header put before it. */
#include <sys/socket.h>
#include <unistd.h>

#include "capture/control/channel.h"
#include "capture/control/control.h"
#include "capture/index/keys.h"
#include "capture/packet/decode.h"
#include "capture/writer/writer.h"
#include "tests/support/volatile_disks.h"

static struct volatile_disks *disks;
static struct archive_operations operations;
static struct archive *archive;

int LLVMFuzzerInitialize(int *argc, char ***argv);
int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static int search(struct archive *self, const struct archive_query *query,
		  struct archive_cursor **cursor, struct error *error)
{
	(void)self;
	return archive_search(archive, query, cursor, error);
}

static int ask(struct archive *self, const struct archive_question *question, json_t **answer,
	       struct error *error)
{
	(void)self;
	return archive_ask(archive, question, answer, error);
}

/* A change would make each run depend on those before it, so only its keys are parsed. */
static int change_stream(struct archive *self, const struct archive_stream_change *change,
			 struct error *error)
{
	uint32_t keys;

	(void)self;
	return keys_parse(change->keys ? change->keys : change->name, &keys, error);
}

/* For the same reason, packets are only read. */
static int store_add(struct archive_store *store, const struct packet *packets, size_t count,
		     struct error *error)
{
	struct packet_fields fields;

	(void)store, (void)error;
	for (size_t i = 0; i < count; i++)
		packet_decode(&packets[i], &fields);
	return 0;
}

static int store_gap(struct archive_store *store, const struct archive_gap *gap,
		     struct error *error)
{
	(void)store, (void)gap, (void)error;
	return 0;
}

static int store_tick(struct archive_store *store, struct error *error)
{
	(void)store, (void)error;
	return 0;
}

static int store_finish(struct archive_store *store, json_t **outcome, struct error *error)
{
	(void)store, (void)error;
	*outcome = json_object();
	return 0;
}

static int store_open(struct archive *self, const struct archive_store_request *request,
		      struct archive_store **opened, struct error *error)
{
	static const struct archive_store_operations calls = { store_add, store_gap, store_tick,
							       store_finish };
	static struct archive_store store = { &calls };

	(void)self, (void)request, (void)error;
	*opened = &store;
	return 0;
}

int LLVMFuzzerInitialize(int *argc, char ***argv)
{
	static const uint8_t datagram[28] = {
		0x45, 0, 0, 28, [9] = 17, [12] = 10, [16] = 10, [23] = 53
	};
	struct archive_writer *writer;
	struct archive_feed *feed;

	(void)argc;
	(void)argv;
	disks = volatile_disks_new(1, 4 << 20);
	if (streamfs_format(
		    &disks->location,
		    &(struct streamfs_format_options){ .block_size = STREAMFS_MIN_BLOCK_SIZE },
		    NULL) ||
	    archive_writer_open(&disks->location, &(struct streamfs_writer_options){ 0 }, &writer,
				NULL) ||
	    archive_feed_open(writer, "eth0", &feed, NULL))
		abort();
	for (int64_t i = 0; i < 5; i++)
		archive_feed_add(feed, &(struct packet){ datagram, i << 40, 28, 28, LINK_RAW });
	archive_feed_close(feed);
	if (archive_writer_close(writer, NULL) || archive_open(&disks->location, &archive, NULL))
		abort();
	operations = (struct archive_operations){ search, ask, change_stream, NULL, store_open };
	return 0;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	struct frame_header header = { FRAME_JSON, size };
	int ends[2];

	/* Nobody reads the answer, so a long one ends with EAGAIN. */
	if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, ends))
		abort();
	if (size && data[0] == '{')
		send(ends[0], &header, sizeof(header), 0);
	send(ends[0], data, size, 0);
	shutdown(ends[0], SHUT_WR);
	archive_control_serve(&(struct archive){ &operations }, ends[1]);
	close(ends[0]);
	close(ends[1]);
	return 0;
}
