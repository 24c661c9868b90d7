/* Any series of PERSISTENT RESERVE OUT leaves a state that is stored and read back unchanged. */
#include <stdlib.h>
#include <string.h>

#include "target/scsi/reservations.h"

#define HEAD_SIZE 4

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t length);

static char text[RESERVATIONS_MAX_SIZE], again[RESERVATIONS_MAX_SIZE];
static struct reservations state, restored;
static struct reservation_change change;

static void check_round_trip(void)
{
	state.persistent = true;
	reservations_encode(&state, text);
	if (!reservations_decode(&restored, text) || restored.count != state.count)
		abort();
	reservations_encode(&restored, again);
	if (strcmp(text, again) != 0)
		abort();
}

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t length)
{
	char *stored = strndup((const char *)bytes, length);

	reservations_decode(&state, stored);
	free(stored);
	while (length >= HEAD_SIZE && length - HEAD_SIZE >= bytes[3]) {
		struct initiator_port port = { .isid = bytes[0] & 3, .name = "iqn.% \n" };
		uint8_t cdb[10] = { 0x5f, bytes[1], bytes[2], [8] = bytes[3] };

		if (!reservations_change(&state, &port, cdb, bytes + HEAD_SIZE, bytes[3], &change))
			state = change.after;
		length -= HEAD_SIZE + bytes[3];
		bytes += HEAD_SIZE + bytes[3];
	}
	check_round_trip();
	reservations_report(&state, RESERVE_IN_FULL_STATUS, (uint8_t *)text);
	return 0;
}
