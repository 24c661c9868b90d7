/*
 * Reassembly of packets that the input describes. Each byte of TCP data is a function of its
 * sequence number, so a piece that is out of place, repeated or invented shows.
 */
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <stdlib.h>

#include "capture/conversation/reassembler.h"
#include "common/bytes.h"
#include "common/clock.h"
#include "common/macros.h"

#define STEP_SIZE 6
#define FIRST_SEQUENCE 0xffffff00U /* so that the numbers wrap */
#define MAX_POSITION 1024
#define MAX_DATA 256

enum mode {
	MODE_SMALL_WINDOW = 1 << 0,
	MODE_UDP = 1 << 1,
	MODE_RAW = 1 << 2, /* the input is laid over the headers; only safety is checked */
};

struct trial {
	uint8_t mode;
	uint16_t next_id;
	uint64_t offsets[2];
	bool captured[2][MAX_POSITION + MAX_DATA];
	struct reassembler *reassembler;
	int64_t time;
	uint8_t sum; /* makes the sanitizer look at every byte */
};

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static void require(bool condition)
{
	if (!condition)
		abort();
}

static uint8_t byte_at(unsigned int sender, uint64_t position)
{
	return position * 7 + position / 256 + sender;
}

static int check_piece(void *context, const struct piece *piece)
{
	struct trial *trial = context;

	require(piece->length && piece->offset == trial->offsets[piece->sender]);
	trial->offsets[piece->sender] += piece->length;
	for (uint64_t i = 0; piece->bytes && i < piece->length; i++)
		trial->sum += piece->bytes[i];
	if (trial->mode & (MODE_RAW | MODE_UDP))
		return 0;
	require(piece->offset + piece->length <= MAX_POSITION + MAX_DATA);
	for (uint64_t at = piece->offset; at < piece->offset + piece->length; at++)
		require(piece->bytes
				? piece->bytes[at - piece->offset] == byte_at(piece->sender, at)
				: trial->mode & MODE_SMALL_WINDOW ||
					  !trial->captured[piece->sender][at]);
	return 0;
}

/* `fragment` is IPv4's flags and offset. */
static void send_ip(struct trial *trial, unsigned int sender, const uint8_t *data, uint32_t length,
		    uint32_t cut, uint16_t fragment)
{
	uint32_t captured = 20 + length - cut;
	uint8_t *bytes = calloc(1, captured);

	require(bytes);
	store_be32(bytes, 0x45000000 | (20 + length));
	store_be16(bytes + 4, trial->next_id);
	store_be16(bytes + 6, fragment);
	bytes[9] = trial->mode & MODE_UDP ? IPPROTO_UDP : IPPROTO_TCP;
	bytes[15] = 1 + sender;
	bytes[19] = 2 - sender;
	memcpy(bytes + 20, data, length - cut);
	require(!reassembler_add(trial->reassembler, &(struct packet){ bytes, trial->time, captured,
								       20 + length, LINK_RAW }));
	free(bytes);
}

static void send_segment(struct trial *trial, const uint8_t step[STEP_SIZE], uint8_t flags)
{
	unsigned int sender = step[0] & 1;
	uint32_t position = load_be16(step + 1) % MAX_POSITION, length = step[3];
	uint32_t cut = step[0] & 2 ? MIN(step[4], length) : 0;
	uint32_t split = step[0] & 4 ? step[5] / 8 * 8 : 0;
	uint8_t segment[20 + MAX_DATA] = { [12] = 0x50, [13] = flags };

	store_be32(segment + 4, FIRST_SEQUENCE + position - (flags == TH_SYN));
	for (uint32_t i = 0; i < length; i++) {
		segment[20 + i] = byte_at(sender, position + i);
		trial->captured[sender][position + i] |= i < length - cut;
	}
	trial->next_id++;
	if (split && split < 20 + length - cut) {
		send_ip(trial, sender, segment + split, 20 + length - split, cut, split / 8);
		send_ip(trial, sender, segment, split, 0, 0x2000);
	} else {
		send_ip(trial, sender, segment, 20 + length, cut, 0);
	}
}

/* Takes a length, a pause and then bytes to add to those of a packet of the flow. */
static size_t send_raw(struct trial *trial, const uint8_t *data, size_t size)
{
	uint8_t model[256] = { 0x45, [9] = IPPROTO_TCP, [15] = 1, [19] = 2, [32] = 0x50 };
	size_t length = MIN(data[0], size - 2);
	uint8_t *bytes = malloc(length + !length);

	require(bytes);
	if (trial->mode & MODE_UDP)
		model[9] = IPPROTO_UDP;
	for (size_t i = 0; i < length; i++)
		bytes[i] = model[i] + data[2 + i];
	trial->time += data[1] * (int64_t)NS_PER_SECOND / 4;
	require(!reassembler_add(trial->reassembler, &(struct packet){ bytes, trial->time, length,
								       data[0], LINK_RAW }));
	free(bytes);
	return 2 + length;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	struct trial trial = { .mode = size ? data[0] : 0 };
	struct flow_tuple tuple = { .protocol = trial.mode & MODE_UDP ? IPPROTO_UDP : IPPROTO_TCP,
				    .flags = LAYER_HAS_PORTS };

	address_set_ipv4(&tuple.ends[0], (const uint8_t[]){ 0, 0, 0, 1 });
	address_set_ipv4(&tuple.ends[1], (const uint8_t[]){ 0, 0, 0, 2 });
	trial.reassembler = reassembler_create(
		&(struct flow_identity){ community_id_of(&tuple), tuple.ends[0], 0, 0, INT64_MAX },
		&(struct piece_reader){ check_piece, &trial },
		trial.mode & MODE_SMALL_WINDOW ? 500 : REASSEMBLER_WINDOW);
	require(trial.reassembler);
	for (uint8_t sender = 0; sender < 2 && !(trial.mode & MODE_RAW); sender++)
		send_segment(&trial, (const uint8_t[STEP_SIZE]){ sender }, TH_SYN);
	for (size_t at = 1; at + STEP_SIZE <= size;) {
		if (trial.mode & MODE_RAW) {
			at += send_raw(&trial, data + at, size - at);
		} else {
			send_segment(&trial, data + at, data[at] & 8 ? TH_FIN : 0);
			at += STEP_SIZE;
		}
	}
	require(!reassembler_finish(trial.reassembler));
	for (unsigned int sender = 0; sender < 2 && !(trial.mode & (MODE_RAW | MODE_UDP)); sender++)
		for (uint64_t at = trial.offsets[sender]; at < MAX_POSITION + MAX_DATA; at++)
			require(!trial.captured[sender][at]);
	reassembler_destroy(trial.reassembler);
	return 0;
}
