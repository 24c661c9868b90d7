/*
 * A LUN's persistent reservations, as SPC-4 has them for a target with one port. A registration
 * belongs to an initiator port, and so outlasts its session. Nothing here does I/O.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "target/scsi/sense.h"

#define ISCSI_NAME_SIZE 224
#define MAX_REGISTRANTS 128
/* Enough for any reply, and for the stored text. */
#define RESERVATIONS_MAX_SIZE ((size_t)96 * 1024)

enum reserve_in_action {
	RESERVE_IN_KEYS,
	RESERVE_IN_RESERVATION,
	RESERVE_IN_CAPABILITIES,
	RESERVE_IN_FULL_STATUS,
};

enum reserve_out_action {
	RESERVE_OUT_REGISTER,
	RESERVE_OUT_RESERVE,
	RESERVE_OUT_RELEASE,
	RESERVE_OUT_CLEAR,
	RESERVE_OUT_PREEMPT,
	RESERVE_OUT_PREEMPT_AND_ABORT,
	RESERVE_OUT_REGISTER_ANYWAY,
	RESERVE_OUT_REGISTER_AND_MOVE,
};

enum reservation_type {
	NOT_RESERVED = 0,
	WRITE_EXCLUSIVE = 1,
	EXCLUSIVE_ACCESS = 3,
	WRITE_EXCLUSIVE_REGISTRANTS = 5,
	EXCLUSIVE_ACCESS_REGISTRANTS = 6,
	WRITE_EXCLUSIVE_ALL = 7,
	EXCLUSIVE_ACCESS_ALL = 8,
};

/* What a command needs of a reservation that it does not hold. */
enum access {
	ACCESS_RESERVATIONS, /* PERSISTENT RESERVE IN and OUT, which only RESERVE(6) keeps out */
	ACCESS_READ,
	ACCESS_WRITE,
};

struct initiator_port {
	uint64_t isid;
	char name[ISCSI_NAME_SIZE];
};

struct registrant {
	struct initiator_port port;
	uint64_t key;
	bool reserved; /* it made the reservation, of a type that has one holder */
};

/* All zeros for a new LUN. */
struct reservations {
	uint32_t generation;
	enum reservation_type type;
	bool persistent; /* APTPL */
	unsigned int count;
	struct registrant registrants[MAX_REGISTRANTS];
};

/* The outcome of a command. The arrays follow the registrants that there were before it. */
struct reservation_change {
	struct reservations after;
	uint16_t attentions[MAX_REGISTRANTS]; /* ASC and ASCQ, or 0 */
	bool aborts[MAX_REGISTRANTS];
};

static inline bool reservation_type_is_valid(unsigned int type)
{
	return type == WRITE_EXCLUSIVE || type == EXCLUSIVE_ACCESS ||
	       (type >= WRITE_EXCLUSIVE_REGISTRANTS && type <= EXCLUSIVE_ACCESS_ALL);
}

static inline bool reservations_held_by_all(const struct reservations *state)
{
	return state->type >= WRITE_EXCLUSIVE_ALL;
}

/* The port's index among the registrants, or -1. */
int reservations_find(const struct reservations *state, const struct initiator_port *port);
bool reservations_allow(const struct reservations *state, const struct initiator_port *port,
			enum access access);
/* PERSISTENT RESERVE OUT, with a CDB of 10 bytes. `change` means nothing after a failure. */
enum sense reservations_change(const struct reservations *state, const struct initiator_port *port,
			       const uint8_t *cdb, const uint8_t *data, size_t length,
			       struct reservation_change *change);

/* reservation_report.c */

/* The whole reply to PERSISTENT RESERVE IN. `reply` has RESERVATIONS_MAX_SIZE. */
size_t reservations_report(const struct reservations *state, enum reserve_in_action action,
			   uint8_t *reply);

/* reservation_text.c */

/* What is to outlast a restart, as ASCII; empty without APTPL. `text` has RESERVATIONS_MAX_SIZE. */
void reservations_encode(const struct reservations *state, char *text);
/* False, leaving no reservations, if the text is damaged or a later release's. */
bool reservations_decode(struct reservations *state, const char *text);
