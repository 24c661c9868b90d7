/*
 * Decides which packets are not worth storing: a mirror port's duplicates, and the rest of a flow
 * after its first so many bytes. Memory is fixed by the settings. Whatever the tables forget makes
 * the thinner keep more, never less.
 */
#pragma once

#include <stdbool.h>

#include "capture/packet/packet.h"
#include "common/error.h"

struct thinner;

struct thinner_settings {
	uint64_t flow_cutoff;	   /* bytes on the wire, both ways together; 0 is off */
	uint64_t flow_table;	   /* bytes of memory, 16 for a flow */
	uint64_t duplicate_window; /* nanoseconds */
	bool drop_duplicates;
};

#define THINNER_DEFAULTS \
	((struct thinner_settings){ .flow_table = 16U << 20, .duplicate_window = 2000000 })

enum thinning {
	THIN_CUTOFF,
	THIN_DUPLICATE,
	THIN_KEEP, /* and the number of reasons not to */
};

/* The keys are the names of the fields above. -ENOENT for any other. */
int thinner_settings_set(struct thinner_settings *settings, const char *key, const char *value,
			 struct error *error);

/* *thinner is NULL if the settings keep every packet. */
int thinner_create(const struct thinner_settings *settings, struct thinner **thinner,
		   struct error *error);
/* Give it the packets in the order of their arrival. */
void thinner_classify(struct thinner *thinner, const struct packet *packets, unsigned int count,
		      enum thinning *verdicts);
void thinner_destroy(struct thinner *thinner);
