/* What an operator can adjust in a policy, and its KEY=VALUE text. doc/policies.md lists the keys.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#include "classifier/class.h"
#include "common/error.h"

#define POLICY_VOLUMES 256

/* 1 is the highest of the paper's N priorities. The write buffer stands above them all. */
#define PRIORITY_BUFFER 0
#define PRIORITY_MIDDLE 4
#define PRIORITY_EVICT 8
#define PRIORITY_UNSET 0xff

enum policy_kind {
	POLICY_ADAPTIVE,
	POLICY_PAPER,
	POLICY_LRU,
	POLICY_KINDS,
};

/* When `adaptive` caches the class `sequential`. */
enum cache_scans {
	CACHE_SCANS_OFF,
	CACHE_SCANS_ON,	   /* once scans are seen to be probed or repeated */
	CACHE_SCANS_EAGER, /* and before that, into free space */
};

struct policy_amount {
	enum {
		AMOUNT_UNSET,
		AMOUNT_HUNDREDTHS,
		AMOUNT_BLOCKS
	} unit;
	uint32_t value;
};

/* Only `adaptive` heeds shares. */
struct policy_share {
	struct policy_amount reserve, cap;
};

struct policy_settings {
	enum policy_kind kind;
	uint8_t threshold;     /* t: this priority and lower ones are not cached */
	uint16_t write_buffer; /* b, in hundredths of a per cent */
	enum cache_scans cache_scans;
	uint64_t ssd_writes_per_day; /* in bytes; 0 for no limit */
	uint8_t priorities[CLASS_COUNT];
	struct policy_share classes[CLASS_COUNT], volumes[POLICY_VOLUMES];
};

void policy_settings_init(struct policy_settings *settings);
/* -ENOENT for an unknown key, -EINVAL for a bad value; either way nothing changes. */
int policy_settings_set(struct policy_settings *settings, const char *key, const char *value,
			struct error *error);
/* Lists the general settings, and those of classes and volumes that differ from their default. */
void policy_settings_each(const struct policy_settings *settings,
			  void (*visit)(void *context, const char *key, const char *value),
			  void *context);
void policy_settings_forget_volume(struct policy_settings *settings, unsigned int number);

/* A bit for each class that has a priority. Requests of the others count as `none`. */
uint32_t policy_settings_known_classes(const struct policy_settings *settings);
const char *policy_kind_name(enum policy_kind kind);
/* `otherwise` if the amount is unset. */
uint32_t policy_amount_blocks(struct policy_amount amount, uint32_t capacity, uint32_t otherwise);
