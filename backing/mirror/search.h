/*
 * Finding the devices that may be a cache's members: by the name given, by what their labels and
 * the host remember, and by identity. All of it blocks. Private to this folder.
 */
#pragma once

#include "backing/mirror/mirror.h"

/* A device that has been opened and read. */
struct candidate {
	struct member *member;
	struct superblock superblock;
	int damage; /* why it has no superblock */
	struct label label;
	bool labelled;
};

struct assembly {
	struct mirror *mirror;
	const struct cache_open_options *options;
	struct error *error;
	struct candidate *first, *second; /* the one that was named, and the other */
	bool is_copy;			  /* of a member that is still in its place */
	bool waits;			  /* for a member that is silent, however long */
	struct candidate candidates[MIRROR_MEMBERS];
};

/* Fills `first` with the named device or, if that is gone, with one that can take its place. */
int search_first(struct assembly *assembly);
/* Fills `second` with the partner of `first`. It is no error if there is none. */
int search_second(struct assembly *assembly);
void candidate_release(struct candidate *candidate);

bool search_leads_to(const struct assembly *assembly, const char *path, const char *identity);
/* The path leads to a device that was given up as silent. */
bool search_is_hung(const struct assembly *assembly, const char *path);
