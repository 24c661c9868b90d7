/* A log file for each stream, closed at a fixed size. The oldest closed file makes room. */
#include <errno.h>
#include <fcntl.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "common/cli.h"
#include "common/clock.h"
#include "tests/streams/store.h"
#include "tests/support/random.h"

#define LOGS_PER_DISK 256U
#define FILL_PERCENT 80U

struct log_store {
	struct store base;
	struct store_settings settings;
	int folder;
	uint64_t log_size;
	struct {
		int fd;
		uint64_t size;
	} logs[STREAMS];
	_Atomic uint64_t oldest; /* closed logs are numbered */
	_Atomic uint64_t closed;
	uint64_t bytes;
	uint64_t durable;
	uint64_t synced_ns;
};

struct name {
	char text[32];
};

static struct name name_of(const char *state, uint64_t number)
{
	struct name name;

	snprintf(name.text, sizeof(name.text), "%s-%llu", state, (unsigned long long)number);
	return name;
}

static void require(bool succeeded, const char *what)
{
	if (!succeeded)
		exit(cli_fail("cannot %s: %s", what, strerror(errno)));
}

static void start_log(struct log_store *store, unsigned int stream)
{
	store->logs[stream].size = 0;
	store->logs[stream].fd = openat(store->folder, name_of("open", stream).text,
					O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
	require(store->logs[stream].fd >= 0, "create a log");
}

static void rotate(struct log_store *store, unsigned int stream)
{
	close(store->logs[stream].fd);
	require(!renameat(store->folder, name_of("open", stream).text, store->folder,
			  name_of("closed", store->closed).text),
		"rename a log");
	store->closed++;
	/* Open logs are half full on average. */
	if (store->closed - store->oldest > LOGS_PER_DISK * FILL_PERCENT / 100 - STREAMS / 2)
		require(!unlinkat(store->folder, name_of("closed", store->oldest++).text, 0),
			"delete a log");
	start_log(store, stream);
}

static void append(struct store *base, unsigned int stream, const void *bytes, uint32_t length)
{
	struct log_store *store = (struct log_store *)base;

	require(write(store->logs[stream].fd, bytes, length) == length, "write a log");
	store->bytes += length;
	if ((store->logs[stream].size += length) >= store->log_size)
		rotate(store, stream);
	if (store->bytes - store->durable < store->settings.buffer_size &&
	    clock_monotonic_ns() - store->synced_ns <
		    store->settings.commit_interval_ms * NS_PER_MS)
		return;
	require(!syncfs(store->folder), "sync");
	store->synced_ns = clock_monotonic_ns();
	store->durable = store->bytes;
}

static uint64_t durable_bytes(struct store *base)
{
	return ((struct log_store *)base)->durable;
}

static bool read_somewhere(struct store *base, uint64_t *seed)
{
	_Alignas(READ_SIZE) uint8_t bytes[READ_SIZE];
	struct log_store *store = (struct log_store *)base;
	uint64_t oldest = store->oldest;
	uint64_t number = oldest + random_below(seed, store->closed - oldest);
	off_t offset = (off_t)(random_below(seed, store->log_size / READ_SIZE) * READ_SIZE);
	int fd = openat(store->folder, name_of("closed", number).text,
			O_RDONLY | O_DIRECT | O_CLOEXEC);

	if (fd < 0)
		return false;
	require(pread(fd, bytes, sizeof(bytes), offset) == sizeof(bytes), "read a log");
	close(fd);
	return true;
}

static void close_store(struct store *base)
{
	struct log_store *store = (struct log_store *)base;

	for (unsigned int i = 0; i < STREAMS; i++)
		close(store->logs[i].fd);
	close(store->folder);
	free(store);
}

struct store *log_store_open(const struct store_settings *settings)
{
	struct log_store *store = calloc(1, sizeof(*store));

	if (!store)
		exit(cli_fail("out of memory"));
	store->base = (struct store){ append, durable_bytes, read_somewhere, close_store };
	store->settings = *settings;
	store->log_size = settings->capacity / LOGS_PER_DISK;
	store->folder = open(settings->path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
	require(store->folder >= 0, "open the folder");
	for (unsigned int i = 0; i < STREAMS; i++)
		start_log(store, i);
	return &store->base;
}
