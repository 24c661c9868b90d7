/*
 * What a volume may hold. Every write has a rising number, and stamps each sector with it and with
 * the sector's place, so that old, misplaced and foreign data can all be told from the right data.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#define ORACLE_SECTOR 512
#define ORACLE_MAX_SECTORS 1024

struct oracle {
	int volume;
	uint32_t sectors;
	uint32_t acknowledged[ORACLE_MAX_SECTORS]; /* the oldest write that may outlive the process
						    */
	uint32_t durable[ORACLE_MAX_SECTORS];	   /* and that may outlive a power cut */
	uint32_t zeroed[ORACLE_MAX_SECTORS];	   /* the last write of zeros that was submitted */
};

void oracle_stamp(const struct oracle *oracle, uint8_t *bytes, uint32_t first, uint32_t count,
		  uint32_t number);
void oracle_acknowledge(struct oracle *oracle, uint32_t first, uint32_t count, uint32_t number,
			bool durable);
/* `acknowledged` is a copy from when the SYNC was submitted. */
void oracle_synced(struct oracle *oracle, const uint32_t *acknowledged);
/* Returns the first sector that breaks a promise, or -1 after taking the contents as they are. */
int oracle_check(struct oracle *oracle, const uint8_t *bytes, bool power_was_cut);
