/* What the kernel says of an interface. Asking can wait for a driver, so no recorder's thread does.
 */
#pragma once

#include <net/if.h>
#include <stdbool.h>
#include <stdint.h>

enum link_condition {
	LINK_IS_HEARD,
	LINK_IS_MISSING,
	LINK_IS_DOWN,
	LINK_HAS_NO_CARRIER,
};

struct link_state {
	enum link_condition condition;
	char name[IF_NAMESIZE];
	uint32_t carrier_changes;
	uint64_t card_drops;
	/* By the driver or above it. Some of these are packets that a tap did see. */
	uint64_t stack_drops;
};

/* By its index, which stays when it is renamed. Where the kernel will not say, it counts as heard.
 */
void link_read(unsigned int index, struct link_state *state);
