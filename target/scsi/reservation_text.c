/*
 * Reservations as they are stored. The first line is "1 TYPE", where 1 is the version. Each
 * registrant then has "KEY ISID RESERVED NAME". Numbers are in hexadecimal, and so is any byte of
 * a name that is not printable ASCII, as %XX.
 */
#include <assert.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "target/scsi/reservations.h"

#define TEXT_VERSION 1
#define LONGEST_LINE (33 + 3 * ISCSI_NAME_SIZE)

static_assert((size_t)(MAX_REGISTRANTS + 1) * LONGEST_LINE < RESERVATIONS_MAX_SIZE, "text fits");

void reservations_encode(const struct reservations *state, char *text)
{
	*text = '\0';
	if (!state->persistent)
		return;
	text += snprintf(text, LONGEST_LINE, "%x %x\n", TEXT_VERSION, state->type);
	for (unsigned int i = 0; i < state->count; i++) {
		const struct registrant *each = &state->registrants[i];

		text += snprintf(text, LONGEST_LINE, "%016" PRIx64 " %012" PRIx64 " %d ", each->key,
				 each->port.isid, each->reserved);
		for (const uint8_t *byte = (const uint8_t *)each->port.name; *byte; byte++)
			text += snprintf(text, 4,
					 *byte > ' ' && *byte <= '~' && *byte != '%' ? "%c"
										     : "%%%02x",
					 *byte);
		text = stpcpy(text, "\n");
	}
}

/* Exactly so many digits, and then `end` unless that is NUL. */
static bool take_number(const char **text, int digits, char end, uint64_t *number)
{
	static const char alphabet[] = "0123456789abcdef";

	for (*number = 0; digits--; ++*text) {
		const char *digit = **text ? strchr(alphabet, **text) : NULL;

		if (!digit)
			return false;
		*number = *number << 4 | (uint64_t)(digit - alphabet);
	}
	return !end || *(*text)++ == end;
}

static bool take_name(const char **text, char *name)
{
	for (size_t length = 0; length < ISCSI_NAME_SIZE; length++) {
		uint64_t byte = (uint8_t)(*text)[0];

		++*text;
		if (byte == '\n')
			return true;
		if ((byte == '%' && !take_number(text, 2, '\0', &byte)) || !byte)
			return false;
		name[length] = (char)byte;
	}
	return false;
}

static bool parse(struct reservations *state, const char *text)
{
	uint64_t version, type, reserved, holders = 0;

	if (!take_number(&text, 1, ' ', &version) || version != TEXT_VERSION ||
	    !take_number(&text, 1, '\n', &type) || (type && !reservation_type_is_valid(type)))
		return false;
	state->persistent = true;
	state->type = type;
	for (; *text && state->count < MAX_REGISTRANTS; state->count++) {
		struct registrant *each = &state->registrants[state->count];

		if (!take_number(&text, 16, ' ', &each->key) || !each->key ||
		    !take_number(&text, 12, ' ', &each->port.isid) ||
		    !take_number(&text, 1, ' ', &reserved) || !take_name(&text, each->port.name))
			return false;
		each->reserved = reserved;
		holders += reserved;
	}
	return !*text && (state->count || !type) &&
	       holders == (type && !reservations_held_by_all(state));
}

bool reservations_decode(struct reservations *state, const char *text)
{
	memset(state, 0, sizeof(*state));
	if (!*text || parse(state, text))
		return true;
	memset(state, 0, sizeof(*state));
	return false;
}
