/* The replies to PERSISTENT RESERVE IN. */
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "common/bytes.h"
#include "target/scsi/reservations.h"

#define HEADER_LENGTH 8
#define STATUS_LENGTH 24
#define ISCSI_PORT_ID 0x45
#define PORT_TEXT_SIZE 256

static size_t list_keys(const struct reservations *state, uint8_t *body)
{
	for (size_t i = 0; i < state->count; i++)
		store_be64(body + 8 * i, state->registrants[i].key);
	return (size_t)8 * state->count;
}

static size_t describe_reservation(const struct reservations *state, uint8_t *body)
{
	for (unsigned int i = 0; i < state->count; i++)
		if (state->registrants[i].reserved)
			store_be64(body, state->registrants[i].key);
	body[13] = state->type;
	return state->type ? 16 : 0;
}

static size_t describe_capabilities(const struct reservations *state, uint8_t *reply)
{
	store_be16(reply, HEADER_LENGTH);
	reply[2] = 0x15;		     /* CRH, ATP_C and PTPL_C */
	reply[3] = 0xb0 | state->persistent; /* TMV; MODE SENSE counts as a read; PTPL_A */
	store_be16(reply + 4, 0xea01);	     /* all six types */
	return HEADER_LENGTH;
}

static size_t encode_transport_id(const struct initiator_port *port, uint8_t *bytes)
{
	size_t length = snprintf((char *)bytes + 4, PORT_TEXT_SIZE, "%s,i,0x%012" PRIx64,
				 port->name, port->isid);

	length = (length + 4) / 4 * 4; /* with a NUL, and padded */
	bytes[0] = ISCSI_PORT_ID;
	store_be16(bytes + 2, length);
	return 4 + length;
}

static size_t list_registrants(const struct reservations *state, uint8_t *body)
{
	uint8_t *next = body;

	for (unsigned int i = 0; i < state->count; i++) {
		const struct registrant *registrant = &state->registrants[i];
		size_t length = encode_transport_id(&registrant->port, next + STATUS_LENGTH);

		store_be64(next, registrant->key);
		if (registrant->reserved || reservations_held_by_all(state)) {
			next[12] = 0x01; /* R_HOLDER */
			next[13] = state->type;
		}
		store_be16(next + 18, 1); /* the target's one port */
		store_be32(next + 20, length);
		next += STATUS_LENGTH + length;
	}
	return next - body;
}

size_t reservations_report(const struct reservations *state, enum reserve_in_action action,
			   uint8_t *reply)
{
	uint8_t *body = reply + HEADER_LENGTH;
	size_t length;

	memset(reply, 0, RESERVATIONS_MAX_SIZE);
	if (action == RESERVE_IN_CAPABILITIES)
		return describe_capabilities(state, reply);
	if (action == RESERVE_IN_KEYS)
		length = list_keys(state, body);
	else if (action == RESERVE_IN_RESERVATION)
		length = describe_reservation(state, body);
	else
		length = list_registrants(state, body);
	store_be32(reply, state->generation);
	store_be32(reply + 4, length);
	return HEADER_LENGTH + length;
}
