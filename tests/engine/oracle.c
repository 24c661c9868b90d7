#include "tests/engine/oracle.h"

#include <string.h>
#include <sys/param.h>

struct stamp {
	uint32_t number, sector;
	uint64_t volume;
};

void oracle_stamp(const struct oracle *oracle, uint8_t *bytes, uint32_t first, uint32_t count,
		  uint32_t number)
{
	for (uint32_t i = 0; i < count; i++, bytes += ORACLE_SECTOR) {
		struct stamp stamp = { number, first + i, oracle->volume };

		memset(bytes, (int)(number * 31 + stamp.sector), ORACLE_SECTOR);
		memcpy(bytes, &stamp, sizeof(stamp));
	}
}

void oracle_acknowledge(struct oracle *oracle, uint32_t first, uint32_t count, uint32_t number,
			bool durable)
{
	for (uint32_t sector = first; sector < first + count; sector++) {
		oracle->acknowledged[sector] = MAX(oracle->acknowledged[sector], number);
		if (durable)
			oracle->durable[sector] = MAX(oracle->durable[sector], number);
	}
}

void oracle_synced(struct oracle *oracle, const uint32_t *acknowledged)
{
	for (uint32_t sector = 0; sector < oracle->sectors; sector++)
		oracle->durable[sector] = MAX(oracle->durable[sector], acknowledged[sector]);
}

int oracle_check(struct oracle *oracle, const uint8_t *bytes, bool power_was_cut)
{
	const uint32_t *oldest = power_was_cut ? oracle->durable : oracle->acknowledged;

	for (uint32_t sector = 0; sector < oracle->sectors; sector++, bytes += ORACLE_SECTOR) {
		uint8_t expected[ORACLE_SECTOR] = { 0 };
		uint32_t number;

		memcpy(&number, bytes, sizeof(number));
		if (number)
			oracle_stamp(oracle, expected, sector, 1, number);
		if (memcmp(bytes, expected, ORACLE_SECTOR) != 0 ||
		    (number ? number : oracle->zeroed[sector]) < oldest[sector])
			return (int)sector;
		/* Which of several writes of zeros this is cannot be told, so the floor stays. */
		oracle->acknowledged[sector] = number ? number : oldest[sector];
		if (power_was_cut)
			oracle->durable[sector] = oracle->acknowledged[sector];
	}
	return -1;
}
