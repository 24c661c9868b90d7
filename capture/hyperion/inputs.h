/* The files that an import was given, with folders opened up. */
#pragma once

#include <stdint.h>

#include "capture/index/array.h"

struct input {
	char *path;
	size_t place;	    /* in the order given */
	int64_t first_time; /* INT64_MAX if it cannot be looked at beforehand, as with a pipe */
};

/* Fills an array of struct input from paths that end with NULL. Returns an exit status. */
int inputs_gather(char **paths, struct array *inputs);
void inputs_sort_by_time(struct array *inputs);
void inputs_free(struct array *inputs);
