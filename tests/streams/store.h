/* Somewhere to keep 32 streams that recycles its oldest data: StreamFS, or rotated log files. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#define STREAMS 32U
#define MEAN_RECORD (64U << 10)
#define READ_SIZE 4096U

struct store_settings {
	const char *path;
	uint64_t capacity;
	uint64_t buffer_size; /* the most that may wait in memory */
	uint32_t commit_interval_ms;
};

/* One thread appends while another reads. A failure ends the program. */
struct store {
	/* Returns once the store has taken the record. */
	void (*append)(struct store *store, unsigned int stream, const void *bytes,
		       uint32_t length);
	uint64_t (*durable_bytes)(struct store *store);
	/* Reads from a random place on the disk. False if that data has just been recycled. */
	bool (*read)(struct store *store, uint64_t *seed);
	void (*close)(struct store *store);
};

struct store *volume_store_open(const struct store_settings *settings);
struct store *log_store_open(const struct store_settings *settings);
