/* The insides of a hint_volume. */
#pragma once

#include "initiator-tools/hint/member.h"

struct hint_volume {
	struct hint_routes routes;
	dev_t device;
	struct stack stack;
	struct hint_route request_route; /* as the stack alone gave it */
	struct member *members;		 /* those of the stack's that may be our LUNs */
	size_t member_count;
	char *url; /* or NULL */
	uint64_t owner;
	uint32_t lease_ms; /* the last one asked for */
};

/* 0, or -EOPNOTSUPP with the reason why the `ranges` route does not work. */
int hint_require_ranges(const struct hint_volume *volume, struct error *error);
/* 0, or -EOPNOTSUPP for a file system whose extents are not places on its one device. */
int hint_check_file_system(long type, struct error *error);
/* Adds to the last extent if the two are neighbours. */
int hint_extents_append(struct hint_extents *extents, uint64_t offset, uint64_t length,
			struct error *error);
/* Appends where one part of a file lies. */
int hint_map_part(int fd, uint64_t offset, uint64_t length, struct hint_extents *extents,
		  struct error *error);
