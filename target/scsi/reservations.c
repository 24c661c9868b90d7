#include "target/scsi/reservations.h"

#include <stdlib.h>
#include <string.h>

#include "common/bytes.h"

#define LIST_LENGTH 24
#define FLAG_PERSIST 0x01
#define FLAG_UNREGISTER 0x02 /* of REGISTER AND MOVE */
#define FLAG_MORE_PORTS 0x08 /* SPEC_I_PT */
#define ISCSI_PORT_ID 0x45   /* the first byte of a TransportID that has an ISID */
#define ISID_SEPARATOR ",i,0x"
#define ISID_DIGITS 12

#define RESERVATIONS_PREEMPTED 0x2a03
#define RESERVATIONS_RELEASED 0x2a04
#define REGISTRATIONS_PREEMPTED 0x2a05

/* Until compact() runs, a registrant that has gone keeps its place, with a key of 0. */
struct order {
	struct reservation_change *change;
	struct reservations *state;
	const struct initiator_port *port;
	int self;
	enum reserve_out_action action;
	unsigned int type; /* with the scope, which must be 0 */
	uint64_t key, other_key;
	const uint8_t *list;
	size_t length;
};

int reservations_find(const struct reservations *state, const struct initiator_port *port)
{
	for (unsigned int i = 0; i < state->count; i++)
		if (state->registrants[i].port.isid == port->isid &&
		    !strcasecmp(state->registrants[i].port.name, port->name))
			return (int)i;
	return -1;
}

static bool admits_registrants(const struct reservations *state)
{
	return state->type >= WRITE_EXCLUSIVE_REGISTRANTS;
}

static bool holds(const struct reservations *state, int index)
{
	return reservations_held_by_all(state) || state->registrants[index].reserved;
}

bool reservations_allow(const struct reservations *state, const struct initiator_port *port,
			enum access access)
{
	bool anybody_reads = state->type == WRITE_EXCLUSIVE ||
			     state->type == WRITE_EXCLUSIVE_REGISTRANTS ||
			     state->type == WRITE_EXCLUSIVE_ALL;

	if (!state->type || access == ACCESS_RESERVATIONS ||
	    (access == ACCESS_READ && anybody_reads))
		return true;

	int index = reservations_find(state, port);

	return index >= 0 && (admits_registrants(state) || holds(state, index));
}

static void tell_others(const struct order *order, uint16_t attention)
{
	for (int i = 0; i < (int)order->state->count; i++)
		if (i != order->self && order->state->registrants[i].key)
			order->change->attentions[i] = attention;
}

static void set_reservation(struct reservations *state, enum reservation_type type, int holder)
{
	state->type = type;
	for (int i = 0; i < (int)state->count; i++)
		state->registrants[i].reserved = i == holder && !reservations_held_by_all(state);
}

static void end_reservation(const struct order *order)
{
	if (admits_registrants(order->state))
		tell_others(order, RESERVATIONS_RELEASED);
	set_reservation(order->state, NOT_RESERVED, -1);
}

/* Its index, or -1 if there is no room. */
static int add(struct reservations *state, const struct initiator_port *port, uint64_t key)
{
	if (state->count == MAX_REGISTRANTS)
		return -1;
	state->registrants[state->count] = (struct registrant){ .port = *port, .key = key };
	return (int)state->count++;
}

static enum sense do_register(const struct order *order)
{
	struct reservations *state = order->state;

	if (order->self < 0) {
		if (!order->other_key)
			return SENSE_GOOD;
		if (add(state, order->port, order->other_key) < 0)
			return SENSE_NO_REGISTRATIONS;
	} else {
		state->registrants[order->self].key = order->other_key;
		if (!order->other_key && state->registrants[order->self].reserved)
			end_reservation(order);
	}
	state->persistent = order->list[20] & FLAG_PERSIST;
	return SENSE_GOOD;
}

static enum sense do_reserve(const struct order *order)
{
	struct reservations *state = order->state;

	if (!reservation_type_is_valid(order->type))
		return SENSE_BAD_CDB_FIELD;
	if (state->type && (state->type != order->type || !holds(state, order->self)))
		return SENSE_CONFLICT;
	set_reservation(state, order->type, order->self);
	return SENSE_GOOD;
}

static enum sense do_release(const struct order *order)
{
	if (!holds(order->state, order->self))
		return SENSE_GOOD;
	if (order->type != order->state->type)
		return SENSE_BAD_RELEASE;
	end_reservation(order);
	return SENSE_GOOD;
}

static enum sense do_clear(const struct order *order)
{
	tell_others(order, RESERVATIONS_PREEMPTED);
	order->state->count = 0;
	return SENSE_GOOD;
}

static bool preempts_holder(const struct order *order)
{
	const struct reservations *state = order->state;

	for (unsigned int i = 0; i < state->count; i++)
		if (state->registrants[i].reserved)
			return state->registrants[i].key == order->other_key;
	return reservations_held_by_all(state) && !order->other_key;
}

static enum sense do_preempt(const struct order *order)
{
	struct reservations *state = order->state;
	bool takes_over = preempts_holder(order);
	bool found = false;

	if (takes_over && !reservation_type_is_valid(order->type))
		return SENSE_BAD_CDB_FIELD;
	if (!takes_over && !order->other_key)
		return SENSE_BAD_LIST_FIELD;
	for (int i = 0; i < (int)state->count; i++) {
		if (order->other_key && state->registrants[i].key != order->other_key)
			continue;
		found = true;
		if (i == order->self && takes_over)
			continue;
		state->registrants[i].key = 0;
		order->change->aborts[i] = order->action == RESERVE_OUT_PREEMPT_AND_ABORT;
		order->change->attentions[i] = i == order->self ? 0 : REGISTRATIONS_PREEMPTED;
	}
	if (takes_over && state->type != order->type)
		tell_others(order, RESERVATIONS_RELEASED);
	if (takes_over)
		set_reservation(state, order->type, order->self);
	return found ? SENSE_GOOD : SENSE_CONFLICT;
}

static bool decode_transport_id(struct initiator_port *port, const uint8_t *bytes, size_t length)
{
	char text[ISCSI_NAME_SIZE + sizeof(ISID_SEPARATOR) + ISID_DIGITS] = "";

	if (length < 4 || bytes[0] != ISCSI_PORT_ID || load_be16(bytes + 2) > length - 4)
		return false;
	length = strnlen((const char *)bytes + 4, load_be16(bytes + 2));
	if (length >= sizeof(text))
		return false;
	memcpy(text, bytes + 4, length);

	const char *end = strstr(text, ISID_SEPARATOR);

	if (!end || end == text || end - text >= ISCSI_NAME_SIZE)
		return false;

	const char *digits = end + strlen(ISID_SEPARATOR);

	*port = (struct initiator_port){ .isid = strtoull(digits, NULL, 16) };
	memcpy(port->name, text, end - text);
	return strspn(digits, "0123456789abcdefABCDEF") == ISID_DIGITS && !digits[ISID_DIGITS];
}

static enum sense do_move(const struct order *order)
{
	struct reservations *state = order->state;
	const uint8_t *list = order->list;
	struct initiator_port port;

	if (!state->registrants[order->self].reserved)
		return SENSE_CONFLICT;
	if (load_be32(list + 20) > order->length - LIST_LENGTH)
		return SENSE_BAD_LIST_LENGTH;
	if (!order->other_key || load_be16(list + 18) != 1 ||
	    !decode_transport_id(&port, list + LIST_LENGTH, load_be32(list + 20)))
		return SENSE_BAD_LIST_FIELD;

	int heir = reservations_find(state, &port);

	if (heir == order->self)
		return SENSE_BAD_LIST_FIELD;
	if (heir < 0 && (heir = add(state, &port, order->other_key)) < 0)
		return SENSE_NO_REGISTRATIONS;
	set_reservation(state, state->type, heir);
	if (list[17] & FLAG_UNREGISTER)
		state->registrants[order->self].key = 0;
	state->persistent = list[17] & FLAG_PERSIST;
	return SENSE_GOOD;
}

static void compact(struct reservations *state)
{
	unsigned int kept = 0;

	for (unsigned int i = 0; i < state->count; i++)
		if (state->registrants[i].key)
			state->registrants[kept++] = state->registrants[i];
	state->count = kept;
	if (!kept)
		state->type = NOT_RESERVED;
}

static bool has_right_key(const struct order *order)
{
	if (order->action == RESERVE_OUT_REGISTER_ANYWAY)
		return true;
	if (order->self < 0)
		return order->action == RESERVE_OUT_REGISTER && !order->key;
	return order->key == order->state->registrants[order->self].key;
}

enum sense reservations_change(const struct reservations *state, const struct initiator_port *port,
			       const uint8_t *cdb, const uint8_t *data, size_t length,
			       struct reservation_change *change)
{
	static enum sense (*const actions[])(const struct order *order) = {
		do_register, do_reserve, do_release,  do_clear,
		do_preempt,  do_preempt, do_register, do_move,
	};
	struct order order = { change,
			       &change->after,
			       port,
			       .self = reservations_find(state, port),
			       .action = cdb[1] & 0x1f,
			       .type = cdb[2],
			       .list = data,
			       .length = load_be32(cdb + 5) };
	bool moves = order.action == RESERVE_OUT_REGISTER_AND_MOVE;

	if (order.action > RESERVE_OUT_REGISTER_AND_MOVE)
		return SENSE_BAD_CDB_FIELD;
	if (order.length < LIST_LENGTH || order.length > length)
		return SENSE_BAD_LIST_LENGTH;
	if (!moves && data[20] & FLAG_MORE_PORTS)
		return SENSE_BAD_LIST_FIELD;
	if (!moves && order.length != LIST_LENGTH)
		return SENSE_BAD_LIST_LENGTH;
	*change = (struct reservation_change){ .after = *state };
	order.key = load_be64(data);
	order.other_key = load_be64(data + 8);
	if (!has_right_key(&order))
		return SENSE_CONFLICT;

	enum sense sense = actions[order.action](&order);

	compact(order.state);
	if (order.action != RESERVE_OUT_RESERVE && order.action != RESERVE_OUT_RELEASE)
		order.state->generation++;
	return sense;
}
