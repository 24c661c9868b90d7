/* Checks a whole volume: StreamFS's own structures, and then each index against its packets. */
#pragma once

#include "capture/query/archive.h"

struct archive_check_options {
	bool repair;
	void (*progress)(void *context, uint64_t done, uint64_t total); /* may be NULL */
	void *context;
};

/* Returns 0 if the check ran. doc/hyperion.md lists the findings, which the caller owns. */
int archive_check(const struct streamfs_location *location,
		  const struct archive_check_options *options, json_t **findings,
		  struct error *error);
