/*
 * A small file that says a disk was written after its SSD had failed, since the SSD may not have
 * been able to take note of that. It tells what not to trust if the SSD comes back. All of it
 * blocks. Markers live in the state folder.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum marker_kind {
	MARKER_RESCUE, /* dirty blocks were being rescued: the volume's clean ones may be stale */
	MARKER_STALE,  /* the volume went on without the cache: all of its blocks are */
};

struct marker {
	const uint8_t *uuid;
	unsigned int volume;
	enum marker_kind kind;
};

int marker_write(const struct marker *marker, uint32_t epoch);
/* The latest epoch in which it was written, or 0. */
uint32_t marker_read(const struct marker *marker);
void marker_remove(const struct marker *marker);

struct uuid_text {
	char text[33];
};

struct uuid_text uuid_text(const uint8_t *uuid);
/* For a failed SSD that has been replaced: the path of the cache that took over its disks. */
int marker_write_successor(const char *uuid, const char *path);
bool marker_read_successor(const char *uuid, char *path, size_t size);
